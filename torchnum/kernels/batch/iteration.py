"""One primal-dual iteration of a tile. `solvers.backends.prox` explains the proximal step."""

from math import inf

from torchnum.kernels.batch.links import prox_prices
from torchnum.kernels.batch.packs import Pack, Packs, beyond, fill, inlined, packed, where
from torchnum.kernels.batch.tile import Layout, Tile, Work, add_loads, charges, clear
from torchnum.kernels.batch.utility import Curve, alpha_fair, curve_of, prox, wants_more
from torchnum.kernels.constants import ALPHA_FAIR, NEVER, TINY


@packed
def iterate(layout: Layout, tile: Tile, work: Work, blend: Pack, measure: bool) -> Pack:
    """Move z in place. If `measure`, keep x⁺ and return ‖z⁺ − z‖² in the norm of PDHG."""
    moved, proposed = fill(0.0), work.first
    clear(tile.new_load, layout.num_links)
    for block in range(len(layout.paths) - 1):
        start, count = layout.paths[block], layout.paths[block + 1] - layout.paths[block]
        charges(layout, block, tile, tile.price, work.nodes, proposed)
        _propose_rates(layout, block, tile, work)
        for at in range(count):
            path = start + at
            old, new, step = tile.head[path], proposed[at], tile.path_step[path]
            tile.head[path], proposed[at] = (
                _reflect(tile.home_head[path], old, new, blend),
                step * new,
            )
            if measure:
                tile.new_rate[path] = step * new
                moved += step * (new - old) * (new - old)
        add_loads(layout, block, proposed, work.nodes, tile.new_load)
    return moved + _move_prices(layout, tile, blend)


@packed
def _propose_rates(layout: Layout, block: int, tile: Tile, work: Work) -> None:
    """Overwrite the block's path prices with x⁺/t. Short loops let their divisions overlap.

    Where a session's number of paths is a constant in the call, its loops are unrolled.
    """
    threshold, totals, levels, origins, highests = work[1:6]
    first, last, start = layout.sessions[block], layout.sessions[block + 1], layout.paths[block]
    ptr, fair = layout.ptr[first : last + 1], layout.family == ALPHA_FAIR
    head, step = beyond(tile.head, start), beyond(tile.path_step, start)
    for at in range(layout.paths[block + 1] - start):
        threshold[at] = where(step[at] > 0.0, threshold[at] - head[at], NEVER)

    for s in range(last - first):
        curve, count, at = curve_of(layout, first + s), ptr[s + 1] - ptr[s], ptr[s] - start
        minimum, demand = tile.minimum[first + s], tile.demand[first + s]
        given = beyond(threshold, at), beyond(step, at), tile.weight[first + s], minimum, demand
        linear, logarithmic = fair and curve.parameter == 0, fair and curve.parameter == 1
        if count == 4 and linear:
            pooled = _pool(4, alpha_fair(0.0, curve), *given)
        elif count == 4 and logarithmic:
            pooled = _pool(4, alpha_fair(1.0, curve), *given)
        elif count == 3 and linear:
            pooled = _pool(3, alpha_fair(0.0, curve), *given)
        elif count == 3 and logarithmic:
            pooled = _pool(3, alpha_fair(1.0, curve), *given)
        elif fair:
            pooled = _pool(count, alpha_fair(curve.parameter, curve), *given)
        else:
            pooled = _pool(count, curve, *given)
        totals[s], levels[s], origins[s], highests[s] = pooled

    for s in range(last - first):
        total, lag, curve = totals[s], levels[s], curve_of(layout, first + s)
        wanted = prox(curve, -(total * origins[s] + lag), total * tile.weight[first + s])
        rate = max(min(wanted, tile.demand[first + s]), tile.minimum[first + s])
        levels[s] = (rate + lag) / max(total, TINY)

    for s in range(last - first):
        count, at = ptr[s + 1] - ptr[s], ptr[s] - start
        if count == 4:
            _share(4, beyond(threshold, at), levels[s], origins[s], highests[s])
        else:
            _share(count, beyond(threshold, at), levels[s], origins[s], highests[s])


@inlined
def _pool(
    count: int,
    curve: Curve,
    threshold: Packs,
    step: Packs,
    weight: Pack,
    minimum: Pack,
    demand: Pack,
) -> tuple[Pack, Pack, Pack, Pack]:
    """Sum up the paths in use: at their thresholds the better ones give less than is wanted."""
    total = lag = origin = longest = fill(0.0)
    highest = fill(-inf)
    for path in range(count):
        here, supply = threshold[path], fill(0.0)
        for other in range(count):
            if other != path:
                supply += step[other] * max(here - threshold[other], 0.0)
        used = (supply <= minimum) | (wants_more(curve, weight, supply, here) & (supply < demand))
        slope = where(used, step[path], 0.0)
        moved = where(slope > longest, here, origin)
        lag += total * (origin - moved) + slope * (here - moved)
        total, origin, longest = total + slope, moved, max(longest, slope)
        highest = max(highest, where(used, here, -inf))
    return total, lag, origin, highest


@inlined
def _share(count: int, threshold: Packs, level: Pack, origin: Pack, highest: Pack) -> None:
    """Overwrite the thresholds with how far the level is above them."""
    for path in range(count):
        here = threshold[path]
        threshold[path] = where(here <= highest, max(level - (here - origin), 0.0), 0.0)


@packed
def _move_prices(layout: Layout, tile: Tile, blend: Pack) -> Pack:
    """Propose λ⁺, move λ and A·x in place, and return the links' part of the residual."""
    for link in range(layout.num_links):
        ahead = 2.0 * tile.new_load[link] - tile.load[link]
        tile.new_price[link] = tile.price[link] + tile.link_step[link] * ahead
    prox_prices(layout, tile)
    moved = fill(0.0)
    for link in range(layout.num_links):
        step, old_price, old_load = tile.link_step[link], tile.price[link], tile.load[link]
        price, load = tile.new_price[link], tile.new_load[link]
        change = price - old_price
        moved += change * (change / max(step, TINY) - 2.0 * (load - old_load))
        tile.price[link] = _reflect(tile.home_price[link], old_price, price, blend)
        tile.load[link] = _reflect(tile.home_load[link], old_load, load, blend)
    return moved


@inlined
def _reflect(anchor: Pack, old: Pack, new: Pack, blend: Pack) -> Pack:
    return anchor + blend * (2.0 * new - old - anchor)
