"""ExpNUM and PGA as members of torch.optim, and at the edges of floating point."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchnum import PGA, ExpNUM, InputError, barycenter

both = pytest.mark.parametrize("kind", [ExpNUM, PGA])
precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def vector(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def push(optimizer, x, grad, steps=1):
    x.grad = torch.as_tensor(grad, dtype=x.dtype)
    for _ in range(steps):
        optimizer.step()


@pytest.mark.parametrize("dim", [None, 0])
@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.parametrize("lr", [0.01, 0.5, 20])
def test_pga_is_the_euclidean_projection(lr, equality, dim):
    x = barycenter(12, 2.0, equality=equality, dtype=torch.float64)[:, None]
    grad = noise(12, 1) - 0.3
    point = cp.Variable(12, nonneg=True)
    distance = cp.sum_squares(point - (x - lr * grad).flatten().numpy())
    limit = cp.sum(point) == 2 if equality else cp.sum(point) <= 2
    cp.Problem(cp.Minimize(distance), [limit]).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    push(PGA([x], lr=lr, cap=2, equality=equality, dim=dim), x, grad)
    np.testing.assert_allclose(x.flatten(), point.value, atol=1e-7)


def test_equality_is_a_softmax():
    x, grad = noise(3, 5).softmax(0), noise(3, 5, seed=1)
    expected = (x.log() - 0.7 * 4 * grad).softmax(0)
    push(ExpNUM([x], lr=0.7, dim=0, equality=True), x, grad, steps=4)
    torch.testing.assert_close(x, expected, rtol=1e-12, atol=0)


@both
@pytest.mark.parametrize("dim", [0, 1, -1])
def test_dim_makes_a_simplex_of_each_slice(kind, dim):
    x, grad = torch.full((3, 4, 2), 0.2, dtype=torch.float64), noise(3, 4, 2)
    slices = [row.clone() for row in x.movedim(dim, -1).flatten(0, 1)]
    for row, row_grad in zip(slices, grad.movedim(dim, -1).flatten(0, 1), strict=True):
        push(kind([row], lr=0.3), row, row_grad, steps=5)
    push(kind([x], lr=0.3, dim=dim), x, grad, steps=5)
    torch.testing.assert_close(x.movedim(dim, -1).flatten(0, 1), torch.stack(slices))


@both
def test_a_group_of_mixed_shapes_is_one_simplex(kind):
    flat, grad = barycenter(10, 3.0, dtype=torch.float64), noise(10)
    shapes = [(2, 3), (), (0,), (3,)]
    parts = [flat[0].expand(shape).clone() for shape in shapes]
    for part, part_grad in zip(parts, grad.split([6, 1, 0, 3]), strict=True):
        part.grad = part_grad.view_as(part)
    whole, split = kind([flat], lr=0.4, cap=3), kind(parts, lr=0.4, cap=3)
    push(whole, flat, grad, steps=6)
    for _ in range(6):
        split.step()
    torch.testing.assert_close(torch.cat([part.flatten() for part in parts]), flat)
    assert [mean.shape for mean in split.averaged()] == shapes
    torch.testing.assert_close(
        torch.cat([m.flatten() for m in split.averaged()]), *whole.averaged()
    )


@both
def test_groups_have_their_own_options(kind):
    first, second = vector(0.2, 0.2), vector(1.0, 1.0, dtype=torch.float32)
    optimizer = kind([first], lr=1.0)
    optimizer.add_param_group({"params": [second], "cap": 5, "maximize": True})
    first.grad = vector(1, -1)
    push(optimizer, second, [1, -1], steps=40)
    torch.testing.assert_close(first, vector(0, 1))
    torch.testing.assert_close(second, vector(5, 0, dtype=torch.float32))


@both
def test_a_parameter_without_gradient_rests_and_keeps_its_share(kind):
    moving, resting, idle = vector(0.1, 0.1), vector(0.3), vector(0.5)
    optimizer = kind([{"params": [resting, moving]}, {"params": [idle]}], lr=1.0)
    push(optimizer, moving, [-1, 0], steps=50)
    torch.testing.assert_close(moving, vector(0.7, 0))
    assert (resting.item(), idle.item()) == (0.3, 0.5)
    assert idle not in optimizer.state
    assert sum(mean.sum() for mean in optimizer.averaged()[:2]) <= 1


@both
@pytest.mark.parametrize("lr", [0.1, torch.tensor(0.1, dtype=torch.float64)])
def test_closures_schedulers_and_hooks(kind, lr):
    x, twin = torch.nn.Parameter(vector(0.2, 0.3)), vector(0.2, 0.3)
    optimizer, seen = kind([x], lr=copy.copy(lr) * 1), []
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    optimizer.register_step_pre_hook(lambda *_: seen.append("before"))
    optimizer.register_step_post_hook(lambda *_: seen.append("after"))

    def closure():
        optimizer.zero_grad()
        loss = x @ vector(1, -1)
        loss.backward()
        return loss

    for step in range(3):
        expected = float(twin[0] - twin[1])
        assert optimizer.step(closure).item() == pytest.approx(expected)
        scheduler.step()
        push(kind([twin], lr=0.1 * 0.5**step), twin, [1, -1])
    torch.testing.assert_close(x.detach(), twin)
    assert seen == ["before", "after"] * 3


@both
def test_a_sparse_gradient_counts_as_its_dense_form(kind):
    x, twin = vector(0.2, 0.3, 0.1), vector(0.2, 0.3, 0.1)
    push(kind([x], lr=0.1), x, vector(0, 2, 0).to_sparse())
    push(kind([twin], lr=0.1), twin, [0, 2, 0])
    assert torch.equal(x, twin)


@both
@pytest.mark.parametrize("options", [{}, {"equality": True}, {"dim": 0}])
def test_differentiable_steps_pass_gradcheck(kind, options):
    def unrolled(logits, goal, lr):
        x = logits.softmax(0) * (1 if "equality" in options else 0.9)
        optimizer = kind([x], lr=lr, differentiable=True, **options)
        for _ in range(3):
            x.grad = x - goal
            optimizer.step()
        return x, *optimizer.averaged()

    inputs = noise(4), vector(0.9, -0.4, 0.5, 0.3), torch.tensor(0.4, dtype=torch.float64)
    assert torch.autograd.gradcheck(unrolled, [each.requires_grad_() for each in inputs])


@both
def test_a_differentiable_step_on_a_leaf_is_refused_and_changes_nothing(kind):
    x = torch.nn.Parameter(vector(0.2, 0.3))
    optimizer = kind([x], lr=0.1, differentiable=True)
    with pytest.raises(InputError, match=r"leaf.*clone"):
        push(optimizer, x, [1, -1])
    assert x.tolist() == [0.2, 0.3]
    assert not optimizer.state


@both
@precisions
def test_an_overwritten_parameter_is_respected(kind, dtype):
    x = barycenter(3, 1.0, dtype=dtype)
    optimizer = kind([x], lr=1.0)
    push(optimizer, x, [-5, 0, 5], steps=30)
    fresh = vector(0.1, 0.2, 0.3, dtype=dtype)
    x.data.copy_(fresh)  # through `data`, which leaves no trace in the version counter
    push(optimizer, x, [0.1, -0.2, 0.1])
    push(kind([fresh], lr=1.0), fresh, [0.1, -0.2, 0.1])
    assert torch.equal(x, fresh)


@both
@precisions
@pytest.mark.parametrize("force", [1e30, 1.0])
def test_coordinates_and_slack_return_from_nothing(kind, dtype, force):
    x = barycenter(3, 2.0, dtype=dtype)
    optimizer = kind([x], lr=3.0, cap=2)
    for grad, end in [([-1, 1, 1], [2, 0, 0]), ([1, -1, 1], [0, 2, 0]), ([1, 1, 1], [0, 0, 0])]:
        push(optimizer, x, force * vector(*grad), steps=150 if force == 1 else 1)
        torch.testing.assert_close(x, vector(*end, dtype=dtype))
    push(optimizer, x, [1, 1, -1], steps=150)
    torch.testing.assert_close(x, vector(0, 0, 2, dtype=dtype))


@both
def test_a_huge_common_gradient_keeps_the_differences(kind):
    x = vector(0.1, 0.3, 0.6)
    push(kind([x], lr=1.0), x, [-1e30] * 3)
    torch.testing.assert_close(x, vector(0.1, 0.3, 0.6))


def test_a_start_with_no_slack_can_leave_the_face():
    x = vector(0.5, 0.5)
    push(ExpNUM([x], lr=1.0), x, [1, 1], steps=60)
    assert x.sum() < 1e-6


@both
@precisions
@given(
    grads=st.lists(st.lists(st.floats(-1e30, 1e30), min_size=4, max_size=4), max_size=5),
    cap=st.sampled_from([1e-9, 1.0, 1e12]),
    lr=st.sampled_from([0.0, 1e-3, 1e12]),
    equality=st.booleans(),
    dim=st.sampled_from([None, 1]),
)
def test_any_finite_gradient_leaves_a_point_of_the_set(kind, dtype, grads, cap, lr, equality, dim):
    x = barycenter(4, cap, equality=equality, dtype=dtype)[None]
    optimizer = kind([x], lr=lr, cap=cap, equality=equality, dim=dim)
    for grad in grads:
        push(optimizer, x, [grad])
        assert (x > 0).all() if kind is ExpNUM else (x >= 0).all()
        excess = x.double().sum().item() / cap - 1
        assert (abs(excess) if equality else excess) <= 8 * torch.finfo(dtype).eps


def test_the_mean_stays_accurate_after_a_million_float32_steps():
    x = vector(0.3, 0.1, dtype=torch.float32)
    optimizer = PGA([x], lr=0.0)
    push(optimizer, x, [0, 0])
    optimizer.state[x]["step"] = 10**6
    optimizer.state[x]["sum"] *= 10**6
    optimizer.load_state_dict(optimizer.state_dict())
    x.copy_(vector(0.003, 0.5))
    push(optimizer, x, [0, 0], steps=500)
    expected = (10**6 * vector(0.3, 0.1) + 500 * vector(0.003, 0.5)) / (10**6 + 500)
    torch.testing.assert_close(optimizer.averaged()[0], expected.float(), rtol=2e-7, atol=0)


@both
@pytest.mark.parametrize(
    ("start", "grad", "options", "message"),
    [
        ([0.6, 0.6], [0, 0], {}, "sums to 1.2, above cap=1"),
        ([0.6, -0.1], [0, 0], {}, "negative entry -0.1"),
        ([0.2, 0.2], [0, 0], {"equality": True}, "not to cap=1"),
        ([[0.2, 0.2], [0.2, 0.9]], [[0, 0], [0, 0]], {"dim": 1}, "sums to 1.1"),
        ([0.2, torch.nan], [0, 0], {}, "non-finite value"),
        ([0.2, 0.2], [torch.nan, 0], {}, "non-finite gradient"),
        ([0.2, 0.2], [0, -torch.inf], {}, "non-finite gradient"),
        ([0.2, 0.2], [1e308, -1e308], {"lr": 0}, "overflows torch.float64"),
    ],
)
def test_a_fault_in_a_later_group_changes_nothing(kind, start, grad, options, message):
    good, bad = vector(0.2, 0.2), torch.tensor(start, dtype=torch.float64)
    optimizer = kind([{"params": [good]}, {"params": [bad], **options}], lr=0.1)
    push(optimizer, good, [1, -1])
    before = copy.deepcopy((good, bad, optimizer.state_dict()["state"]))
    with pytest.raises(InputError, match=f"group 1 .*{message}"):
        push(optimizer, bad, grad)
    after = (good, bad, optimizer.state_dict()["state"])
    torch.testing.assert_close(after, before, rtol=0, atol=0, equal_nan=True)


def test_only_exp_num_refuses_a_zero():
    x = vector(0, 0.5)
    with pytest.raises(InputError, match=r"zero.*barycenter"):
        push(ExpNUM([x], lr=0.1), x, [-1, 0])
    push(PGA([x], lr=0.1), x, [-1, 0])
    assert x.tolist() == [0.1, 0.5]


@both
@pytest.mark.parametrize(
    "bad",
    [{"lr": -1}, {"lr": torch.nan}, {"lr": "1"}, {"cap": 0}, {"cap": torch.inf}, {"dim": 1}],
)
def test_bad_options_are_refused_by_name(kind, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        kind([vector(0.5)], **{"lr": 0.1, **bad})
    optimizer = kind([vector(0.5)], lr=0.1)
    with pytest.raises(InputError, match=next(iter(bad))):
        optimizer.add_param_group({"params": [vector(0.5)], **bad})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize("other", [torch.float16, torch.float32, torch.int64])
def test_a_simplex_needs_one_full_precision(other):
    with pytest.raises(InputError, match="params"):
        ExpNUM([vector(0.5), vector(0, dtype=other)], lr=0.1)


@both
@pytest.mark.parametrize("options", [{}, {"dim": 0}, {"equality": True}])
def test_without_validation_a_step_reads_nothing_back(kind, options):
    x = torch.empty(3, 2, device="meta")  # a meta tensor has no values to read
    optimizer = kind([x], lr=0.1, validate=False, **options)
    x.grad = torch.empty_like(x)
    optimizer.step()
    optimizer.step()
    assert optimizer.averaged()[0].shape == (3, 2)


@both
@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(kind):
    ends = []
    for device in ("cpu", "cuda"):
        x = barycenter(50, 1.0, dtype=torch.float64, device=device)
        push(kind([x], lr=0.1), x, noise(50).to(device), steps=10)
        ends.append(x.cpu())
    torch.testing.assert_close(*ends)
