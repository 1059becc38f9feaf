"""The layouts that are patched from tick to tick give the products of those that are built anew."""

import numpy as np
import pytest
import torch
from scipy.sparse import csc_array

from torchnum.model.inputs import as_incidence
from torchnum.model.lineage import EditedIncidence
from torchnum.solvers.backends.compiled import NumbaBackend, by_link, grow_forest
from torchnum.solvers.backends.sessions import Sessions

LINKS, WIDTH = 40, 3


@pytest.mark.parametrize("fractional", [False, True])
def test_products_and_size_after_many_changes(fractional):
    rng, layouts = np.random.default_rng(0), {}
    links = (rng.integers(0, 10, (120_000, 4)) + 10 * np.arange(4)).astype(np.int32)
    values = rng.choice([0.5, 1], links.shape) if fractional else np.ones(links.shape)
    live, arrived = np.arange(4000), 4000
    for tick in range(40):
        live = rng.permutation(live)[rng.choice([0, 1, 300, 300, 900]) :]
        new = 1 if tick % 7 == 0 else 4000 - len(live)
        live, arrived = np.append(np.sort(live), arrived + np.arange(new)), arrived + new
        serials = (WIDTH * live[:, None] + np.arange(WIDTH)).ravel()
        if 10 <= tick % 20 < 14:  # as while a link has failed
            serials = serials[links[serials, 0] != 3]
        parts = values[serials].ravel(), links[serials].ravel(), 4 * np.arange(len(serials) + 1)
        matrix = csc_array(parts, (LINKS, len(serials)))
        plain = as_incidence(matrix)
        edited = EditedIncidence(plain, serials, layouts)
        sessions = Sessions(torch.from_numpy(np.unique(serials // WIDTH, return_counts=True)[1]))
        backend = NumbaBackend(edited, sessions, fill_after=0, keep=True)

        rates, prices = rng.random(len(serials)), rng.random(LINKS)
        np.testing.assert_allclose(backend.loads(torch.from_numpy(rates)), matrix @ rates)
        np.testing.assert_allclose(backend.path_prices(torch.from_numpy(prices)), prices @ matrix)
        forest = backend.forest
        assert (sessions.ptr.numpy()[forest.session_ptr] == forest.paths).all()
        assert len(forest.link) < 1.6 * len(grow_forest(plain, sessions).link)
        assert len(forest.paths) < 16
        for patched, built in zip(by_link(edited), by_link(plain), strict=True):
            np.testing.assert_array_equal(patched, built)
