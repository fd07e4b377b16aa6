"""A regression's rows in blocks that fit the processor's cache, laid out for its likelihood."""

from dataclasses import dataclass

import numpy as np

from erlmix_dist._regression.rows import Rows
from erlmix_dist._support.types import Flags, Floats, Ints

_BLOCK_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows that count. They are the last axis of every array."""

    counts: Floats
    columns: Floats  # of the basis
    offset: Floats
    left: Floats
    right: Floats
    lower: Floats
    upper: Floats
    is_exact: Flags  # and not on a point mass
    is_on_mass: Flags
    masses_seen: Flags  # which point masses lie in each row's interval
    masses_in_window: Flags
    is_truncated: bool  # whether any row has a bound
    is_narrower: bool  # whether any row's window is narrower than the widest


def _block(rows: Rows, counts: Floats, chosen: Ints) -> Block:
    left, right = (end[chosen] for end in rows.ends)
    lower = rows.data.lower[chosen]
    upper = rows.data.upper[chosen]
    amounts = rows.mass_amounts[:, None]
    is_on_mass = (left == right) & np.isin(left, rows.mass_amounts)
    return Block(
        counts=counts[chosen],
        columns=np.ascontiguousarray(rows.basis.columns[chosen].T),
        offset=rows.offset[chosen],
        # A loss on a point mass has no use for a density, so it is given the cheapest interval.
        left=np.where(is_on_mass, 0.0, left),
        right=np.where(is_on_mass, np.inf, right),
        lower=lower,
        upper=upper,
        is_exact=(left == right) & ~is_on_mass,
        is_on_mass=is_on_mass,
        masses_seen=(amounts <= right) & ((amounts > left) | (amounts == right)),
        masses_in_window=(lower <= amounts) & (amounts <= upper),
        is_truncated=bool((lower > 0).any() or (upper < np.inf).any()),
        is_narrower=bool((lower > rows.window[0]).any() or (upper < rows.window[1]).any()),
    )


def blocks_of(rows: Rows, counts: Floats) -> list[Block]:
    """Those with a count. Rows of one kind go together, so that most blocks take one path."""
    left, right = rows.ends
    order = np.lexsort((right == np.inf, left != right, ~rows.continuous))
    order = order[counts[order] > 0]
    chunks = np.array_split(order, 1 + order.size // _BLOCK_ROWS)
    return [_block(rows, counts, chosen) for chosen in chunks]
