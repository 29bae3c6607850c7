"""The gaps of many small matchings, in one call, straight from the padded batches.

It is `gap.duality_gap` where each point has mass one and a single partner, so that no mass can
stray, and where there are few enough pairs to look at all.
"""

import numpy as np

from torch_epd._core.compiling import inner_kernel, lean_kernel

from .costs import UNDERFLOW, Ground, rounding_of_costs, true_cost


@inner_kernel
def _is_point(points: np.ndarray, mask: np.ndarray, item: int, slot: int) -> bool:
    """Whether the slot holds mass that must be moved."""
    birth = points[item, slot, 0]
    death = points[item, slot, 1]
    return mask[item, slot] and birth != death and abs(birth) < np.inf and abs(death) < np.inf


@inner_kernel
def _excess(
    birth: float,
    death: float,
    potential: float,
    others: np.ndarray,
    item: int,
    potentials: np.ndarray,
    pair: int,
    ground: Ground,
    factor: float,
) -> float:
    """By how much a point of side 0 breaks f + g ≤ factor · C at the worst, or 0."""
    unsure = others.shape[1]
    if ground.p == 2 and ground.norm == 2:  # Counting is vectorised, where a maximum is not.
        for j in range(others.shape[1]):
            across = (birth - others[item, j, 0]) * ground.scale
            up = (death - others[item, j, 1]) * ground.scale
            is_broken = potential + potentials[pair, 1, j] > factor * (across * across + up * up)
            unsure -= not is_broken
    largest = 0.0
    for j in range(others.shape[1] if unsure else 0):
        claimed = potential + potentials[pair, 1, j]
        if claimed > 0:
            cost = true_cost(birth - others[item, j, 0], death - others[item, j, 1], ground)
            if claimed - factor * cost > largest:
                largest = claimed - factor * cost
    return largest


@lean_kernel
def duality_gaps(
    points: tuple[np.ndarray, np.ndarray],
    masks: tuple[np.ndarray, np.ndarray],
    pairs: np.ndarray,
    partners: np.ndarray,
    potentials: np.ndarray,
    units: np.ndarray,
    p: float,
    norm: float,
    gaps: np.ndarray,
) -> None:
    """Write each pair's gap over its cost. It is inf or NaN where the partners are no matching."""
    rounding = rounding_of_costs(p)
    for pair in range(len(pairs)):
        ground = Ground(p, norm, 1 / units[pair])
        cost = 0.0
        gap = 0.0
        for side in range(2):
            own = points[side]
            others = points[1 - side]
            item = pairs[pair, side]
            other = pairs[pair, 1 - side]
            for i in range(own.shape[1]):
                if not _is_point(own, masks[side], item, i):
                    continue
                birth = own[item, i, 0]
                death = own[item, i, 1]
                potential = potentials[pair, side, i]
                j = partners[pair, side, i]
                birth_gap = death_gap = (death - birth) / 2
                way_out = true_cost(birth_gap, death_gap, ground)
                move = way_out
                claimed = potential
                share = 1.0
                if j != -1:
                    is_mutual = 0 <= j < others.shape[1] and partners[pair, 1 - side, j] == i
                    if not (is_mutual and _is_point(others, masks[1 - side], other, j)):
                        gap = np.inf
                        break
                    birth_gap = birth - others[other, j, 0]
                    death_gap = death - others[other, j, 1]
                    move = true_cost(birth_gap, death_gap, ground)
                    claimed += potentials[pair, 1 - side, j]
                    share = 0.5  # The partner counts the other half.
                cost += share * move
                gap += share * abs(move - claimed)
                if birth_gap != 0 or death_gap != 0:
                    gap += UNDERFLOW
                if potential > (1 + rounding) * way_out:
                    gap += potential - (1 + rounding) * way_out
                if side == 0:
                    gap += _excess(
                        birth,
                        death,
                        potential,
                        others,
                        other,
                        potentials,
                        pair,
                        ground,
                        1 + rounding,
                    )
        gaps[pair] = rounding + (gap / cost if gap != 0 else 0.0)
