"""A restart of some of a tile's slots: the twin of `solvers.methods.primal_dual.steps`."""

from math import sqrt

from torchnum.kernels import constants
from torchnum.kernels.batch.packs import Mask, Pack, fill, inlined, packed, where
from torchnum.kernels.batch.tile import Layout, Tile, Work, add_loads, clear, path_prices
from torchnum.kernels.batch.utility import curve_of, marginal
from torchnum.kernels.constants import IDLE_PRICE, IDLE_RATE, ROUNDING, TINY


@packed
def restart(layout: Layout, tile: Tile, work: Work, due: Mask, fresh: Mask) -> None:
    """Start again from z⁺, with new estimates u and v where `due`, and given ones if `fresh`."""
    churn, u_loads, again = work.links_first, work.links_second, due | fresh
    _estimate_prices(layout, tile, work, due)
    clear(u_loads, layout.num_links)
    for block in range(len(layout.paths) - 1):
        path_prices(layout, block, churn, work.nodes, work.first)
        path_prices(layout, block, tile.v, work.nodes, work.second)
        start = layout.paths[block]
        for at in range(layout.paths[block + 1] - start):
            path = start + at
            rate, u, paid = tile.new_rate[path], tile.u[path], max(work.second[at], TINY)
            spill = constants.RATE_SPILL * max(work.first[at] * tile.path_step[path] / u, ROUNDING)
            estimate = _moved(tile, path) + spill * (rate + IDLE_RATE * tile.share[path])
            tile.u[path] = work.first[at] = u = where(due, _toward(u, estimate), u)
            tile.path_step[path] = u / paid
            head = where(u > 0.0, rate * paid / u, 0.0)
            tile.head[path] = where(again, head, tile.head[path])
            tile.home_head[path] = where(again, head, tile.home_head[path])
        add_loads(layout, block, work.first, work.nodes, u_loads)
    for link in range(layout.num_links):
        tile.link_step[link] = constants.STEP_MARGIN * tile.v[link] / max(u_loads[link], TINY)
        price, load = tile.new_price[link], tile.new_load[link]
        tile.price[link] = where(again, price, tile.price[link])
        tile.load[link] = where(again, load, tile.load[link])
        tile.home_price[link] = where(again, price, tile.home_price[link])
        tile.home_load[link] = where(again, load, tile.home_load[link])


@packed
def _estimate_prices(layout: Layout, tile: Tile, work: Work, due: Mask) -> None:
    """Update v. The old v times the relative movement of each link's rates is `links_first`."""
    moved, drift, inverse_worth, repriced = work[6:]
    for link in range(layout.num_links):
        moved[link] = drift[link] = inverse_worth[link] = fill(0.0)
        repriced[link] = abs(tile.new_price[link] - tile.home_price[link])
    for block in range(len(layout.paths) - 1):
        path_prices(layout, block, repriced, work.nodes, work.second)
        path_prices(layout, block, tile.new_price, work.nodes, work.third)
        start = layout.paths[block]
        for s in range(layout.sessions[block], layout.sessions[block + 1]):
            total = fill(0.0)
            for path in range(layout.ptr[s], layout.ptr[s + 1]):
                total += tile.new_rate[path]
            worth = marginal(curve_of(layout, s), tile.weight[s], max(total, TINY))
            worth = where(tile.minimum[s] < tile.demand[s], worth, tile.weight[s])
            inverse = 1.0 / worth
            for path in range(layout.ptr[s], layout.ptr[s + 1]):
                at, rate = path - start, tile.new_rate[path]
                size = rate + IDLE_RATE * tile.share[path]
                work.first[at] = _moved(tile, path)
                work.second[at] *= size / (work.third[at] + IDLE_PRICE * worth)
                work.third[at] = size * layout.hops[path] * inverse
        add_loads(layout, block, work.first, work.nodes, moved)
        add_loads(layout, block, work.second, work.nodes, drift)
        add_loads(layout, block, work.third, work.nodes, inverse_worth)
    for link in range(layout.num_links):
        size = max(tile.new_load[link] + IDLE_RATE * tile.share_load[link], TINY)
        worth = where(inverse_worth[link] > 0.0, size / inverse_worth[link], 1.0)
        spill = constants.PRICE_SPILL * max(drift[link] / size, ROUNDING)
        estimate = repriced[link] + spill * (tile.new_price[link] + IDLE_PRICE * worth)
        moved[link] *= tile.v[link] / size
        tile.v[link] = where(due, _toward(tile.v[link], estimate), tile.v[link])


@inlined
def _moved(tile: Tile, path: int) -> Pack:
    return abs(tile.new_rate[path] - tile.home_head[path] * tile.path_step[path])


@inlined
def _toward(old: Pack, new: Pack) -> Pack:
    """`sizes.toward` with equal trust in both. A size of 0 stays 0."""
    return sqrt(old * min(max(new, constants.SHRINK * old), constants.GROW * old))
