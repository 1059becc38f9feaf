"""The link term of bought capacity, against its definition."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchnum.solvers.formulation.bought import BoughtCapacity


@given(st.integers(0, 1000))
def test_the_proximal_step_gives_prices_that_are_a_slope_at_its_loads(seed):
    """That is G(z) + G*(λ) = λ·z, for admissible λ."""
    random = np.random.default_rng(seed)
    gain, step, price = (torch.from_numpy(random.lognormal(0, 1, size)) for size in (12, 12, 3))
    capacity, tentative = torch.from_numpy(random.normal(0.5, 2, (2, 12)))
    term = BoughtCapacity(
        capacity=torch.ones_like(gain),
        true_capacity=capacity,
        usable=gain * torch.inf,
        can_bind=torch.arange(12) > 0,
        edge=torch.from_numpy(random.integers(0, 3, 12)),
        gain=gain,
        price=price,
    )
    loads = term.supply(tentative, step, tentative)
    prices = (tentative - step * loads).clamp(min=0)
    torch.testing.assert_close(term.admissible(prices), prices)
    total = term.value(lambda: loads) + term.conjugate(prices)
    assert float(total) == pytest.approx(float(prices @ loads), abs=1e-9)
