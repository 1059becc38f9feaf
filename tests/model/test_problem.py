import copy
import pickle
from math import inf, nan

import numpy as np
import pytest
import scipy.sparse
import torch

from torchnum import InputError, Problem

MATRIX = np.array([[1, 0, 0.5], [0, 0, 1.0]])

FORMS = {
    "numpy": lambda a: a,
    "list": lambda a: a.tolist(),
    "fortran": np.asfortranarray,
    "half": lambda a: a.astype(np.float16),
    "dense": torch.tensor,
    "bfloat16": lambda a: torch.tensor(a).bfloat16(),
    "coo": lambda a: torch.tensor(a).to_sparse_coo(),
    "csr": lambda a: torch.tensor(a).to_sparse_csr(),
    "csc": lambda a: torch.tensor(a).to_sparse_csc(),
    "bsr": lambda a: torch.tensor(a).to_sparse_bsr((1, 1)),
    "needs grad": lambda a: torch.tensor(a, requires_grad=True),
    **{name: getattr(scipy.sparse, name) for name in ("coo_array", "csr_array", "csc_matrix")},
    **{name: getattr(scipy.sparse, name) for name in ("lil_array", "dok_array", "dia_array")},
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_incidence_is_the_same_matrix(form):
    problem = Problem(FORMS[form](MATRIX), [1, 2])
    assert (problem.num_links, problem.num_paths, problem.num_sessions) == (2, 3, 3)
    assert problem.dtype == torch.float64
    assert problem.incidence.layout == torch.sparse_csr
    assert problem.incidence.col_indices().dtype == torch.int32
    np.testing.assert_array_equal(problem.incidence.to_dense(), MATRIX)


def test_repeated_entries_add_up_without_wrapping():
    entries = np.full(3, 100, np.int8), ([0, 0, 0], [1, 1, 1])
    by_scipy = scipy.sparse.coo_array(entries, shape=(1, 2))
    by_torch = torch.sparse_coo_tensor(entries[1], entries[0], (1, 2), check_invariants=True)
    for matrix in (by_scipy, by_torch):
        assert Problem(matrix, 1).incidence.to_dense().tolist() == [[0, 300]]
    assert Problem.from_paths([[0, 0]], [1]).incidence.to_dense().tolist() == [[2]]


@pytest.mark.parametrize("entries", [MATRIX, np.ceil(MATRIX)])
@pytest.mark.parametrize("wrap", [np.array, torch.tensor])
def test_the_callers_arrays_are_not_aliased(wrap, entries):
    matrix, capacity, session = scipy.sparse.csc_array(entries), wrap([1.0, 2.0]), wrap([0, 0, 1])
    problem = Problem(matrix, capacity, weight=capacity, session=session)
    matrix.data[:], matrix.indices[:], capacity[:], session[:] = 9, 0, 9, 0
    np.testing.assert_array_equal(problem.incidence.to_dense(), entries)
    assert problem.capacity.tolist() == problem.weight.tolist() == [1, 2]
    assert problem.session.tolist() == [0, 0, 1]


def test_replace_shares_the_incidence_and_leaves_the_original():
    problem = Problem(MATRIX, [1, 2], demand=3)
    changed = problem.replace(capacity=5, alpha=[0, 1, 2])
    assert changed.incidence is problem.incidence
    assert (changed.capacity.tolist(), changed.demand.tolist()) == ([5, 5], [3, 3, 3])
    assert (problem.capacity.tolist(), problem.alpha.tolist()) == ([1, 2], [1, 1, 1])
    with pytest.raises(InputError, match=r"demand\[1\] is negative"):
        problem.replace(demand=[1, -1, 1])


def test_copies_keep_everything():
    problem = Problem(MATRIX, [1, inf], weight=[1, 2, 3], session=[1, 0, 1])
    _ = problem.incidence
    for other in (
        copy.deepcopy(problem),
        pickle.loads(pickle.dumps(problem)),
        problem.to("cpu", torch.float32).to(torch.float64),
    ):
        assert other.num_sessions == 3
        assert torch.equal(other.incidence.to_dense(), problem.incidence.to_dense())
        for name in ("capacity", "weight", "demand", "alpha", "session"):
            assert torch.equal(getattr(other, name), getattr(problem, name))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"incidence": MATRIX.T}, "transposed"),
        ({"incidence": [1, 1]}, "links × paths"),
        ({"incidence": -MATRIX}, r"incidence\[0, 0\] is negative"),
        ({"incidence": [[1, nan, 0], [0, 0, 1]]}, r"incidence\[0, 1\] is NaN"),
        ({"incidence": [[1, inf, 0], [0, 0, 1]]}, r"incidence\[0, 1\] is inf"),
        ({"incidence": [[1, 1], [1]]}, "incidence must be an array"),
        ({"incidence": MATRIX * 1j}, "incidence must hold real numbers"),
        ({"capacity": [1, nan]}, r"capacity\[1\] is NaN"),
        ({"capacity": -1}, "capacity is negative"),
        ({"capacity": [1, 2, 3, 4]}, r"capacity has shape \(4,\).*per link \(2\)"),
        ({"capacity": None}, "capacity must hold real numbers"),
        ({"capacity": "10G"}, "capacity must hold real numbers"),
        ({"capacity": 1e300, "dtype": torch.float32}, "beyond torch.float32"),
        ({"weight": inf}, "weight is inf"),
        ({"weight": [[1, 1, 1]]}, "weight has shape"),
        ({"demand": [1, 1]}, r"demand has shape.*per session \(3\)"),
        ({"alpha": -1}, "alpha is negative"),
        ({"alpha": [1, inf, 1]}, "alpha mixes inf"),
        ({"session": [0, 1]}, "session has 2 entries"),
        ({"session": [0, -1, 1]}, r"session\[1\] is negative"),
        ({"session": [0, 0.5, 1]}, "whole number"),
        ({"session": [0, 1, 2], "num_sessions": 2}, "num_sessions is 2"),
        ({"session": [0, 1, 10**14]}, "numbering sessions"),
        ({"dtype": torch.float16}, "dtype is torch.float16"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        Problem(**{"incidence": MATRIX, "capacity": [1, 2]} | changes)


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ([[0], [1, 2]], r"paths\[1\] crosses link 2"),
        ([0, 1], "list of paths"),
        ([[-1]], "negative"),
    ],
)
def test_bad_paths_are_refused(paths, message):
    with pytest.raises(InputError, match=message):
        Problem.from_paths(paths, [1, 1])
