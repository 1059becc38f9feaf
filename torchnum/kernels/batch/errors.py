"""How far each slot of a tile is from its optimum. This only says when to make the certificate."""

from math import inf

from torchnum.kernels.batch.packs import Pack, fill, inlined, packed, where
from torchnum.kernels.batch.tile import Layout, Tile, Work, charges, path_min
from torchnum.kernels.batch.utility import best_response, curve_of, gain, marginal, response_error
from torchnum.kernels.constants import ERROR_PER_GAP, TINY, WORST_UTILISATION


@packed
def error(layout: Layout, tile: Tile, work: Work) -> Pack:
    if layout.link_term == WORST_UTILISATION:
        return _utilisation_error(layout, tile, work)
    return _capacity_error(layout, tile, work)


@packed
def _capacity_error(layout: Layout, tile: Tile, work: Work) -> Pack:
    """The gap, or what corresponds to the worst error of a session's rate.

    That is its distance from its best response, or the headroom on a path that it could use.
    """
    headroom, excess, scale, miss = work.links_first, fill(0.0), fill(0.0), fill(0.0)
    for link in range(layout.num_links):
        headroom[link] = tile.capacity[link] / tile.new_load[link]
        excess += tile.capacity[link] * tile.new_price[link]
    for block in range(len(layout.paths) - 1):
        charges(layout, block, tile, tile.new_price, work.nodes, work.first)
        path_min(layout, block, headroom, work.nodes, work.second)
        start = layout.paths[block]
        for s in range(layout.sessions[block], layout.sessions[block + 1]):
            curve, weight, minimum = curve_of(layout, s), tile.weight[s], tile.minimum[s]
            rate, cheapest = fill(0.0), _cheapest(layout, tile, work, s, start)
            for path in range(layout.ptr[s], layout.ptr[s + 1]):
                fitting = tile.new_rate[path] * min(work.second[path - start], 1.0)
                rate += fitting
                if layout.has_costs:
                    excess += fitting * tile.cost[path]
            worth = where(minimum < tile.demand[s], marginal(curve, weight, rate), cheapest)
            widest = fill(0.0)
            for path in range(layout.ptr[s], layout.ptr[s + 1]):
                growth = work.second[path - start]
                if layout.has_costs:
                    growth = min(worth / tile.cost[path], growth)
                widest = max(where(tile.path_step[path] > 0.0, growth, 0.0), widest)
            wanted = (tile.demand[s] / (rate + TINY) - 1.0) * 0.5
            miss = max(min(widest - 1.0, wanted), miss)
            best = max(min(best_response(curve, weight, cheapest), tile.ceiling[s]), minimum)
            miss = max(response_error(curve, rate, best), miss)
            # Other sessions make up what one lacks of its minimum, and they value it at the price.
            held, served = max(rate, minimum), tile.demand[s] > 0.0
            regret = gain(curve, weight, worth, held, best) - cheapest * (best - (held - rate))
            excess += where(served, regret, 0.0)
            scale += where(served, worth * rate, 0.0)
    return max(miss * (1 / ERROR_PER_GAP), excess / max(scale, TINY))


@packed
def _utilisation_error(layout: Layout, tile: Tile, work: Work) -> Pack:
    """The worst utilisation over its lower bound, less 1."""
    worst, paid = fill(0.0), fill(0.0)
    for link in range(layout.num_links):
        worst = max(
            where(tile.v[link] > 0.0, tile.new_load[link] / tile.capacity[link], 0.0), worst
        )
    for block in range(len(layout.paths) - 1):
        charges(layout, block, tile, tile.new_price, work.nodes, work.first)
        for s in range(layout.sessions[block], layout.sessions[block + 1]):
            cheapest = _cheapest(layout, tile, work, s, layout.paths[block])
            paid += where(tile.demand[s] > 0.0, tile.demand[s] * cheapest, 0.0)
    return where(worst > 0.0, worst / paid - 1.0, 0.0)


@inlined
def _cheapest(layout: Layout, tile: Tile, work: Work, s: int, start: int) -> Pack:
    least = fill(inf)
    for path in range(layout.ptr[s], layout.ptr[s + 1]):
        least = min(where(tile.path_step[path] > 0.0, work.first[path - start], inf), least)
    return least
