"""The link terms G on packs. A kind of term has a branch here, and one in `errors.error`."""

from math import inf

from torchnum.kernels.batch.packs import Pack, fill, packed, some, where
from torchnum.kernels.batch.tile import Layout, Tile
from torchnum.kernels.constants import WORST_UTILISATION

_MOST_STEPS = 100  # of the projection on the simplex, which normally takes three


@packed
def prox_prices(layout: Layout, tile: Tile) -> None:
    """Overwrite `new_price` with its proximal step for σ·G*, where σ is `link_step`."""
    if layout.link_term == WORST_UTILISATION:  # G* is 0 on the simplex c·λ = 1
        _lower_prices(tile, layout.num_links, _simplex_level(tile, layout.num_links))
    else:  # G* is c·λ
        _lower_prices(tile, layout.num_links, fill(1.0))


@packed
def _lower_prices(tile: Tile, num_links: int, level: Pack) -> None:
    """λ ← [λ − θ·σ·c]₊ for the level θ."""
    for link in range(num_links):
        drop = level * tile.link_step[link] * tile.capacity[link]
        tile.new_price[link] = max(tile.new_price[link] - drop, 0.0)


@packed
def _simplex_level(tile: Tile, num_links: int) -> Pack:
    """The θ at which the prices [λ − θ·σ·c]₊ have c·λ = 1, by Michelot's method."""
    level = fill(-inf)
    for _ in range(_MOST_STEPS):
        paid, slope = fill(-1.0), fill(0.0)
        for link in range(num_links):
            capacity, price = tile.capacity[link], tile.new_price[link]
            drop = tile.link_step[link] * capacity
            priced = price > level * drop
            paid += where(priced, price * capacity, 0.0)
            slope += where(priced, drop * capacity, 0.0)
        if not some(paid / slope > level):
            break
        level = max(paid / slope, level)
    return level
