"""A problem as the interior-point method sees it: arrays on the CPU, and equations."""

from typing import NamedTuple

import numpy as np

from torchnum.solvers.interior.segments import Segments
from torchnum.solvers.interior.tableau import Floats, Indices, Matrix, matrix, sum_by

_LEAST_SPARE = 5e-13  # of a link: where the minimums leave less, there is no interior to work in
_RELIEF = 1e-11  # the part by which they are then lowered
_NEAR_ZERO = 1e-3  # of its first rate: the scale of a segment whose optimal rate may be 0


class Paths(NamedTuple):
    """Paths in session order."""

    counts: Indices  # of each session
    hops: Indices  # how many entries each path has
    links: Indices
    values: Floats
    cost: Floats
    guaranteed: Floats  # feasible path rates that add up to the minimums


class Program:
    """The variables, all ≥ 0, are path rates, the segments' unused widths and the links' slacks.

    They form groups whose sums are `demand`: each segment has its own copy of its session's paths
    and its unused width, and each minimum has a copy too. `variables @ columns` is the capacity.
    """

    def __init__(
        self, segments: Segments, paths: Paths, capacity: Floats, binding: Indices
    ) -> None:
        """Every capacity is finite, but only the links in `binding` are constraints."""
        self.listed, self.minimum, self.capacity = paths, segments.minimum, capacity[binding]
        self.weight, self.alpha = segments.weight, segments.alpha
        self.shift = segments.start + segments.shift
        held = segments.minimum.nonzero()[0]
        owner = np.append(np.arange(len(segments.counts)).repeat(segments.counts), held)
        self.demand = np.append(segments.width, segments.minimum[held])
        self.origin = _ranges(paths.counts, owner)  # the listed path of each copy
        copies, elastic, links = len(self.origin), len(self.weight), len(binding)
        self.paths, self.unused = slice(copies), slice(copies, copies + elastic)
        self.slacks = slice(copies + elastic, None)

        groups = np.arange(len(owner))
        by_kind = groups.repeat(paths.counts[owner]), groups[:elastic], np.full(links, len(owner))
        self.group = np.concatenate(by_kind)  # one more for the slacks
        self.cost = np.append(paths.cost[self.origin], np.zeros(elastic + links))
        entries = _ranges(paths.hops, self.origin)
        path = np.arange(copies).repeat(paths.hops[self.origin])
        link, value = paths.links[entries], paths.values[entries]
        place = np.full(len(capacity), -1)
        place[binding] = slacks = np.arange(links)
        kept = place[link] >= 0
        self.columns: Matrix = matrix(
            np.append(value[kept], np.ones(links)),
            np.append(path[kept], copies + elastic + slacks),
            np.append(place[link[kept]], slacks),
            (len(self.group), links),
        )

        self.start = self._interior_point(path, link, value, capacity)
        self.share = 2 * self.totals(self.start)  # a typical rate of each segment
        first = np.searchsorted(self.group[self.paths], np.arange(len(owner)))
        self.narrowest = np.minimum.reduceat(self.start[self.paths], first)[:elastic]  # first rate
        self.base = segments.start + _NEAR_ZERO * np.minimum(segments.shift, self.share)

    def totals(self, variables: Floats) -> Floats:
        """The rate of each segment."""
        return self._sums(variables[self.paths])[: len(self.weight)]

    def loads(self, path_rates: Floats) -> Floats:
        loads: Floats = path_rates @ self.columns[self.paths]
        return loads

    def marginal(self, rates: Floats) -> Floats:
        return self.weight * (rates + self.shift) ** -self.alpha

    def merged(self, per_copy: Floats) -> Floats:
        """The sum over the copies of each listed path."""
        return sum_by(self.origin, per_copy, len(self.listed.hops))

    def _sums(self, per_copy: Floats) -> Floats:
        return sum_by(self.group[self.paths], per_copy, len(self.demand))

    def _interior_point(
        self, path: Indices, link: Indices, value: Floats, capacity: Floats
    ) -> Floats:
        """The minimums nearly as they are routed, and half an even share of what they leave."""
        group, elastic = self.group[self.paths], len(self.weight)
        fixed, crossings = group >= elastic, sum_by(link, value, len(capacity))
        rates = self.listed.guaranteed[self.origin] * fixed

        def spare() -> Floats:
            return capacity - sum_by(link, value * rates[path], len(capacity))

        if (least := (spare() / capacity).min(initial=1)) < _LEAST_SPARE:
            kept = (1 - _RELIEF) / (1 - least)
            rates, self.demand[elastic:] = rates * kept, self.demand[elastic:] * kept
        share = (self.demand / np.bincount(group))[group]
        np.minimum.at(share, path, spare()[link] / crossings[link])
        rates -= rates * (self._sums(share) / self.demand / 2)[group]
        rates += share / 2
        unused = self.demand[:elastic] - self.totals(rates)
        return np.concatenate([rates, unused, self.capacity - self.loads(rates)])


def _ranges(counts: Indices, chosen: Indices) -> Indices:
    """The places of the `chosen` runs, in an array of runs with the lengths `counts`."""
    lengths = counts[chosen]
    return (counts.cumsum()[chosen] - lengths.cumsum()).repeat(lengths) + np.arange(lengths.sum())
