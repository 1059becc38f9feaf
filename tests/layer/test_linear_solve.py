"""The matrix-free solves against dense linear algebra."""

import numpy as np
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from torchnum.layer.minres import minres
from torchnum.layer.system import LinkSystem


@given(seed=st.integers(0, 10**6), rank=st.integers(1, 12))
def test_minres_finds_the_shortest_solution_of_an_indefinite_system(seed, rank):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(12, rank)))[0]
    matrix = basis * (rng.uniform(0.1, 1, rank) * rng.choice([-1, 1], rank)) @ basis.T
    shortest = basis @ rng.normal(size=rank)
    target = torch.from_numpy(matrix @ shortest)
    found, _ = minres(torch.from_numpy(matrix).mv, target, tol=1e-12, max_iter=100)
    np.testing.assert_allclose(found, shortest, atol=1e-9)


@given(seed=st.integers(0, 10**6), ties=st.integers(0, 8))
def test_the_fit_is_the_constrained_least_squares_one_despite_redundancy(seed, ties):
    rng = np.random.default_rng(seed)
    paths = (rng.random((15, 10)) < 0.3).astype(float)
    tied = np.eye(10)[rng.integers(5, size=ties)] - np.eye(10)[rng.integers(5, 10, size=ties)]
    paths, tied = np.hstack([paths, paths[:, :1]]), np.hstack([tied, tied[:, :1]])
    elasticity, targets = 10 ** rng.uniform(-3, 3, 15), rng.normal(size=15)

    system = LinkSystem(csr_array(paths), torch.from_numpy(elasticity), csr_array(tied))
    fit = system.fit(torch.from_numpy(targets), tol=1e-12, max_iter=2000)

    free = paths @ scipy.linalg.null_space(np.vstack([tied, np.zeros(11)]))
    root = np.sqrt(elasticity)
    expected = free @ np.linalg.lstsq(root[:, None] * free, root * targets, rcond=1e-10)[0]
    values = fit.values.numpy()
    assert fit.error < 1e-9
    np.testing.assert_allclose(paths @ values, expected, atol=1e-6)
    np.testing.assert_allclose(tied @ values, 0, atol=1e-8)
    np.testing.assert_allclose(values[0], values[-1], atol=1e-8)
