"""Which method is the quickest for a plain problem. That depends on sizes, never on the clock."""

from math import inf

from torch import Tensor

from torchnum.model.incidence import Incidence
from torchnum.solvers.formulation.instance import Instance

# The coordinate methods go through every entry, on one thread, but need few sweeps.
_SWEPT_ALPHAS = 0.5, 8
_MOST_SWEPT_ENTRIES, _SHORT_PATHS = 1_000_000, 6  # beyond both, the prefix trees gain more
_LINEAR_ENTRIES_PER_LINK = 10  # with fewer, single sessions fill links, and the prices oscillate

# A Newton step costs a few passes over the paths, and work on a dense matrix over the links. These
# are the measured sizes from which its far fewer steps make up for that.
_FEWEST_PATHS = 20_000
_PATHS_PER_LINK, _SINGLE_PATHS_PER_LINK = 200, 40
_LARGEST_ALPHA, _LARGEST_SINGLE_ALPHA = 1, 3


def quickest_method(instance: Instance) -> str:
    if not instance.backend.has_kernels:
        return "primal-dual"
    if instance.ranks.size == 1 and instance.num_paths:
        routes, single = instance.incidence, instance.sessions.single
        swept = sweeping_method(routes, single, instance.aversion, instance.demand)
        few = routes.num_entries <= max(_MOST_SWEPT_ENTRIES, _SHORT_PATHS * instance.num_paths)
        if swept == "primal-coordinate" or (swept and (few or not _suits_newton(instance))):
            return swept
    return "dual-newton" if _suits_newton(instance) else "primal-dual"


def sweeping_method(routes: Incidence, single: bool, alpha: Tensor, demand: Tensor) -> str | None:
    """The coordinate method that suits these sessions, which have `single` paths or not."""
    (least, most), alphas = _SWEPT_ALPHAS, alpha.numpy()
    crowded = routes.num_entries >= _LINEAR_ENTRIES_PER_LINK * routes.num_links
    if crowded and not alphas.any() and demand.numpy().max() < inf:
        return "primal-coordinate"
    return "dual-coordinate" if single and least <= alphas.min() and alphas.max() <= most else None


def _suits_newton(instance: Instance) -> bool:
    ranks = instance.ranks
    paths = sum(ranks.exchange(instance.num_paths))
    if paths < _FEWEST_PATHS:
        return False
    linear = instance.aversion == 0
    smooth = not ranks.any(not instance.sessions.single or bool(linear.any()))
    if paths < (_SINGLE_PATHS_PER_LINK if smooth else _PATHS_PER_LINK) * instance.num_links:
        return False
    # Without a demand, a linear session's rate has no size that its step could follow.
    unsized = linear.any() and (linear & (instance.demand == inf)).any()
    steep = instance.aversion > (_LARGEST_SINGLE_ALPHA if smooth else _LARGEST_ALPHA)
    return not ranks.any(bool(unsized or steep.any()))
