"""The primal-dual iteration on bushes, and the two products that it is made of.

Prices are summed from the source and the merges out to the sessions and entries, and traffic from
those back. Each kernel takes the commodities `first:last`.
"""

import numpy as np

from torchnum.kernels.compile import Floats, Indices, inlined, serial
from torchnum.kernels.flows.records import Bushes, Flows, Variables
from torchnum.kernels.utilities import Utilities, session_rates

_ONE = np.uint64(1)


@inlined
def _span(ptr: Indices, group: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(ptr[group]), np.uint64(ptr[group + 1])


@inlined
def _sum_outwards(
    bushes: Bushes, group: int, prices: Floats, potentials: Floats, at_slot: Floats
) -> np.uint64:
    """The price at each slot. Returns the number of slots."""
    links, parent = bushes.branches.links, bushes.branches.parent
    at_slot[0], slot = 0.0, _ONE
    for merge in range(*_span(bushes.merge_ptr, group)):
        at_slot[slot] = potentials[merge]
        slot += _ONE
    for branch in range(*_span(bushes.branches.ptr, group)):
        at_slot[slot] = at_slot[parent[branch]] + prices[links[branch]]
        slot += _ONE
    return slot


@inlined
def _sum_inwards(
    bushes: Bushes, group: int, slots: np.uint64, at_slot: Floats, loads: Floats
) -> None:
    """Pass the traffic that leaves each slot back along the branches."""
    links, parent = bushes.branches.links, bushes.branches.parent
    start, stop = _span(bushes.branches.ptr, group)
    for back in range(_ONE, stop - start + _ONE):
        amount = at_slot[slots - back]
        at_slot[parent[stop - back]] += amount
        loads[links[stop - back]] += amount


@serial
def price_sums(
    first: int,
    last: int,
    bushes: Bushes,
    sessions: Indices,
    nodes: int,
    prices: Floats,
    out: Variables,
) -> None:
    """Sum `prices` and `out.potentials` over all the rows that each session and entry is in."""
    at_slot, entries = np.empty(nodes), bushes.entries
    for group in range(first, last):
        _sum_outwards(bushes, group, prices, out.potentials, at_slot)
        for session in range(*_span(sessions, group)):
            out.rates[session] = at_slot[bushes.slot[session]]
        for entry in range(*_span(entries.ptr, group)):
            ends = at_slot[entries.parent[entry]] + at_slot[bushes.merge[entry]]
            out.inflows[entry] = ends + prices[entries.links[entry]]


@serial
def traffic_sums(
    first: int,
    last: int,
    bushes: Bushes,
    sessions: Indices,
    nodes: int,
    values: Variables,
    traffic: Flows,
    loads: Floats,
) -> None:
    """The transpose of `price_sums`, into `loads` and `values.potentials`.

    Unless it is empty, `traffic` gets the amount on each link of each bush.
    """
    at_slot, branches, entries = np.empty(nodes), bushes.branches, bushes.entries
    for group in range(first, last):
        merge, merge_stop = _span(bushes.merge_ptr, group)
        branch, branch_stop = _span(branches.ptr, group)
        entry, entry_stop = _span(entries.ptr, group)
        roots = _ONE + merge_stop - merge
        slots = roots + branch_stop - branch
        at_slot[:slots] = 0.0
        for session in range(*_span(sessions, group)):
            at_slot[bushes.slot[session]] += values.rates[session]
        for each in range(entry, entry_stop):
            at_slot[entries.parent[each]] += values.inflows[each]
            at_slot[bushes.merge[each]] += values.inflows[each]
            loads[entries.links[each]] += values.inflows[each]
        _sum_inwards(bushes, group, slots, at_slot, loads)
        for each in range(merge, merge_stop):
            values.potentials[each] = at_slot[_ONE + each - merge]
        if len(traffic.ptr):
            for each in range(branch, branch_stop):
                traffic.links[entry + each] = branches.links[each]
                traffic.amounts[entry + each] = at_slot[roots + each - branch]
            for each in range(entry, entry_stop):
                traffic.links[branch_stop + each] = entries.links[each]
                traffic.amounts[branch_stop + each] = values.inflows[each]


@serial
def iterate(
    first: int,
    last: int,
    bushes: Bushes,
    sessions: Indices,
    nodes: int,
    utilities: Utilities,
    given: Floats,
    point: Variables,
    anchor: Variables,
    steps: Variables,
    prices: Floats,
    blend: float,
    loads: Floats,
) -> None:
    """One step, in place. `loads` gets half of those of the reflected point 2x⁺ − x.

    The sessions' rates in x⁺ are the proximal step of `utilities`, unless they are `given`. A
    `blend` of 0 leaves the plain step x⁺ in `point`, and any other the Halpern step.
    """
    entries, slot_of = bushes.entries, bushes.slot
    price_at, leaving = np.empty(nodes), np.empty(nodes)
    wanted = np.empty((sessions[first + 1 : last + 1] - sessions[first:last]).max())
    # The new point is keep·anchor + ahead·x⁺ − behind·x.
    keep, ahead, behind = (1 - blend, 2 * blend, blend) if blend else (0.0, 1.0, 0.0)
    loads[:] = 0.0
    for group in range(first, last):
        slots = _sum_outwards(bushes, group, prices, point.potentials, price_at)
        for slot in range(slots):
            leaving[slot] = 0.0

        start, stop = _span(sessions, group)
        if len(given):
            for s in range(start, stop):
                wanted[s - start] = given[s]
        else:
            for s in range(start, stop):
                wanted[s - start] = point.rates[s] - steps.rates[s] * price_at[slot_of[s]]
            own, step = wanted[: stop - start], steps.rates[start:stop]
            session_rates(utilities, sessions[group], sessions[group + 1], own, step)
        for s in range(start, stop):
            new, old = wanted[s - start], point.rates[s]
            leaving[slot_of[s]] += 2 * new - old
            point.rates[s] = keep * anchor.rates[s] + ahead * new - behind * old

        for e in range(*_span(entries.ptr, group)):
            parent, merge, link = entries.parent[e], bushes.merge[e], entries.links[e]
            old, gain = point.inflows[e], price_at[merge] - price_at[parent] - prices[link]
            new = max(old + steps.inflows[e] * gain, 0.0)
            leaving[parent] += 2 * new - old
            leaving[merge] -= 2 * new - old
            loads[link] += 2 * new - old
            point.inflows[e] = keep * anchor.inflows[e] + ahead * new - behind * old

        _sum_inwards(bushes, group, slots, leaving, loads)
        start, stop = _span(bushes.merge_ptr, group)
        for m in range(start, stop):
            old = point.potentials[m]
            new = max(old + steps.potentials[m] * leaving[_ONE + m - start], 0.0)
            point.potentials[m] = keep * anchor.potentials[m] + ahead * new - behind * old
    for link in range(len(loads)):
        loads[link] /= 2


@serial
def reprice(
    prices: Floats, anchor: Floats, step: Floats, supply: Floats, loads: Floats, blend: float
) -> None:
    """The links' half of `iterate`, from its row of `loads` for each lane."""
    for link in range(len(prices)):
        excess = -supply[link]
        for lane in range(len(loads)):
            excess += 2 * loads[lane, link]
        new = max(prices[link] + step[link] * excess, 0.0) if step[link] > 0 else 0.0
        reflected = (1 - blend) * anchor[link] + blend * (2 * new - prices[link])
        prices[link] = reflected if blend else new
