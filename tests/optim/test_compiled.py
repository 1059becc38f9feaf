"""The Numba steps against the torch steps."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch

from torchnum import PGA, ExpNUM, barycenter
from torchnum.optim import compiled


def trajectory(kind, dtype, equality, lr):
    """Two moving parameters and a resting one, through ordinary and enormous gradients."""
    generator = torch.Generator().manual_seed(0)
    start = barycenter(3000, 2.0, equality=equality, dtype=dtype)
    params = [torch.nn.Parameter(part.clone()) for part in start.split([2500, 490, 10])]
    optimizer, points = kind(params, lr=lr, cap=2, equality=equality), []
    for mean, spread in [(1, 1), (0, 1), (-2, 1), (0, 1e30), (1e30, 1), (0, 1)]:
        for param in params[:2]:
            grad = torch.randn(param.shape, generator=generator, dtype=dtype)
            param.grad = mean + spread * grad
        optimizer.step()
        points.append(torch.cat(params).detach())
    return [*points, torch.cat(optimizer.averaged())]


@pytest.mark.parametrize("kind", [ExpNUM, PGA])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.parametrize("lr", [1e-4, 0.3])
def test_kernels_agree_with_torch(kind, dtype, equality, lr, monkeypatch):
    expected = trajectory(kind, dtype, equality, lr)
    monkeypatch.setattr(compiled, "SMALLEST", 1)
    eps = torch.finfo(dtype).eps
    rtol, atol = 32 * eps, 0 if kind is ExpNUM else 8 * eps
    torch.testing.assert_close(
        trajectory(kind, dtype, equality, lr), expected, rtol=rtol, atol=atol
    )


@pytest.mark.parametrize(("dtype", "furthest"), [(np.float64, 700), (np.float32, 80)])
@pytest.mark.parametrize("short", [0.0249, 0.3465, None])
def test_the_kernels_exponential_is_accurate(dtype, furthest, short):
    powers = -np.geomspace(1e-12, short or furthest, 500).astype(dtype)
    ours = np.ones_like(powers)
    compiled.kernels()._reweight(ours, powers, 0.0, 1.0, short or furthest)
    exact = np.array([math.exp(power) for power in powers])
    assert (np.abs(ours / exact - 1) <= 1.35 * np.finfo(dtype).eps * (2 - powers)).all()


@pytest.mark.parametrize("kind", [ExpNUM, PGA])
def test_a_large_parameter_resumes_bit_for_bit(kind):
    x = barycenter(compiled.SMALLEST, 1.0)
    x.grad = torch.linspace(-1, 1, len(x))
    original = kind([x], lr=0.1)
    original.step()
    twin = torch.cat([x[:1], x])[1:]  # at another alignment, which must not reorder a sum
    twin.grad, resumed = x.grad, kind([twin], lr=0.1)
    resumed.load_state_dict(original.state_dict())
    for optimizer in (original, resumed) * 3:
        optimizer.step()
    assert torch.equal(twin, x)
    assert torch.equal(*resumed.averaged(), *original.averaged())


def test_a_small_parameter_never_loads_the_compiler():
    script = f"""
import sys, torchnum
for kind in (torchnum.ExpNUM, torchnum.PGA):
    x = torchnum.barycenter({compiled.SMALLEST - 1}, 1.0)
    x.grad = -x
    kind([x], lr=0.1).step()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tiny_slack_is_tracked_at_a_million_coordinates(dtype):
    x = barycenter(10**6, 1.0, dtype=dtype)
    optimizer, slack = ExpNUM([x], lr=10.0), 1 - x.sum().item()
    for slope in (-1, -1, 1, 1):
        x.grad = torch.full_like(x, slope)
        optimizer.step()
    assert optimizer.state[x]["slack"].item() == pytest.approx(slack, rel=1e-3)


def test_autograd_notices_a_compiled_step(monkeypatch):
    monkeypatch.setattr(compiled, "SMALLEST", 1)
    x = torch.nn.Parameter(barycenter(5, 1.0))
    loss = x.square().sum()
    loss.backward(retain_graph=True)
    ExpNUM([x], lr=0.1).step()
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()
