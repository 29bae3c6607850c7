"""Match many small pairs in one call, straight from their padded batches.

The method is that of `augmenting_paths`, which explains the potentials, on a matrix of all costs.
Between small diagrams that is quicker than trees and shortlists, and far quicker to compile.
Arrays with an axis of length 2 hold both diagrams of a pair: side 0 and side 1.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_epd._core.compiling import bits_of, float_of, inner_kernel, int64, lean_kernel

from .cost import DIAGONAL, Cost, move_cost

NO_POINT = -2
# The rows of `Work.reals` and of `Work.integers`.
BIRTH, DEATH, HEIGHT, TO_DIAGONAL, POTENTIAL, PRICE, TENTATIVE, FINAL = range(8)
SLOT, PARTNER, VIA = range(3)


class Work(NamedTuple):
    """One pair, without its padding."""

    reals: np.ndarray  # (FINAL + 1, 2, W)
    integers: np.ndarray  # (VIA + 1, 2, W)
    costs: np.ndarray  # (2, N · M): the matrix, with either side as its rows.


class Matchings(NamedTuple):
    """For P pairs, by slot. W is the greater of the two padded lengths."""

    partners: np.ndarray  # (P, 2, W): a slot of the other side, DIAGONAL, or NO_POINT.
    potentials: np.ndarray  # (P, 2, W), in units of unit^p; −inf where there is no point.
    moves: np.ndarray  # (P, 2, W, 3): the point less its destination, and the length of that.
    units: np.ndarray  # (P,)
    distances: np.ndarray  # (P,)


@inner_kernel
def _price(reals: np.ndarray, n: int, m: int, cost: Cost, costs: np.ndarray) -> None:
    """Mass never moves farther than both heights together, so such a pair is spared its powers."""
    is_cheap = cost.p == 2 and cost.norm == 2
    for i in range(n):
        for j in range(m):
            across = reals[BIRTH, 0, i] - reals[BIRTH, 1, j]
            up = reals[DEATH, 0, i] - reals[DEATH, 1, j]
            reach = reals[HEIGHT, 0, i] + reals[HEIGHT, 1, j]
            is_wanted = is_cheap | ((abs(across) <= reach) & (abs(up) <= reach))
            value = move_cost(across, up, cost) if is_wanted else np.inf
            costs[0, np.uint64(i * m + j)] = value
            costs[1, np.uint64(j * n + i)] = value


@inner_kernel
def _settle(work: Work, side: int, n: int, m: int) -> None:
    """Run Dijkstra from each unsettled point of the side, to a free column or to the diagonal."""
    reals, integers, costs = work
    to_diagonal = reals[TO_DIAGONAL, side]
    f = reals[POTENTIAL, side]
    g = reals[POTENTIAL, 1 - side]
    prices = reals[PRICE, side]  # g, or −inf once a column's distance is final.
    tentative = reals[TENTATIVE, side]
    final = reals[FINAL, side]
    via = integers[VIA, side]
    columns_of = integers[PARTNER, side]
    rows_of = integers[PARTNER, 1 - side]
    for root in range(n):
        if columns_of[root] >= 0 or f[root] >= to_diagonal[root]:
            continue
        for j in range(m):
            prices[j] = g[j]
            tentative[j] = np.inf
        shortest = np.inf
        row = last_row = root
        column = DIAGONAL
        reached = 0.0
        while True:
            base = reached - f[row]
            if base + to_diagonal[row] < shortest:
                shortest = base + to_diagonal[row]
                last_row = row
            least = bits_of(np.inf)
            for j in range(m):  # The bits of distances are in their order, and vectorise.
                through = base + costs[side, np.uint64(row * m + j)] - prices[j]
                known = tentative[j]
                before = via[j]
                via[j] = row if through < known else before
                known = through if through < known else known
                tentative[j] = known
                bits = bits_of(known)
                least = bits if bits < least else least
            reached = float_of(least)
            if not reached < shortest:
                break
            nearest = 0
            for j in range(m):
                if tentative[j] == reached:
                    nearest = j
                    if rows_of[j] < 0:  # Among ties, a free column ends the search.
                        break
            row = rows_of[nearest]
            if row < 0:
                shortest = reached
                last_row = via[nearest]
                column = nearest
                break
            final[nearest] = reached
            tentative[nearest] = np.inf
            prices[nearest] = -np.inf

        f[root] += shortest
        for j in range(m):
            if prices[j] == -np.inf:
                g[j] -= shortest - final[j]
                f[rows_of[j]] += shortest - final[j]
        if column == DIAGONAL:
            f[last_row] = to_diagonal[last_row]
        while True:
            freed = columns_of[last_row]
            columns_of[last_row] = column
            if column >= 0:
                rows_of[column] = last_row
            if last_row == root:
                break
            last_row = via[freed]
            column = freed


@inner_kernel
def _load(
    work: Work, side: int, points: np.ndarray, mask: np.ndarray, item: int, height_factor: float
) -> tuple[int, float]:
    """Copy a diagram's finite points off the diagonal. Gives their number and greatest height."""
    reals, integers, _ = work
    count = 0
    highest = 0.0
    for slot in range(mask.shape[1]):
        birth = points[item, slot, 0]
        death = points[item, slot, 1]
        if mask[item, slot] and birth != death and abs(birth) < np.inf and abs(death) < np.inf:
            height = abs(death - birth) * height_factor
            highest = height if height > highest else highest
            reals[BIRTH, side, count] = birth
            reals[DEATH, side, count] = death
            reals[HEIGHT, side, count] = height
            reals[POTENTIAL, side, count] = 0.0
            integers[SLOT, side, count] = slot
            integers[PARTNER, side, count] = DIAGONAL
            count += 1
    return count, highest


@inner_kernel
def _report(work: Work, counts: tuple[int, int], cost: Cost, found: Matchings, pair: int) -> None:
    reals, integers, _ = work
    partners, potentials, moves, _, distances = found
    longest = 0.0
    for side in range(2):
        for slot in range(partners.shape[2]):
            partners[pair, side, slot] = NO_POINT
            potentials[pair, side, slot] = -np.inf
        for i in range(counts[side]):
            slot = integers[SLOT, side, i]
            j = integers[PARTNER, side, i]
            up = (reals[DEATH, side, i] - reals[BIRTH, side, i]) / 2
            across = -up
            length = reals[HEIGHT, side, i]
            if j >= 0:
                across = reals[BIRTH, side, i] - reals[BIRTH, 1 - side, j]
                up = reals[DEATH, side, i] - reals[DEATH, 1 - side, j]
                length = move_cost(across, up, Cost(1.0, cost.norm, 1.0))
                j = integers[SLOT, 1 - side, j]
            partners[pair, side, slot] = j
            potentials[pair, side, slot] = reals[POTENTIAL, side, i]
            moves[pair, side, slot, 0] = across
            moves[pair, side, slot, 1] = up
            moves[pair, side, slot, 2] = length
            reals[FINAL, side, i] = length if side == 0 or j < 0 else 0.0
            longest = length if length > longest else longest
    total = 0.0
    for side in range(2):
        for i in range(counts[side] if longest > 0 else 0):
            ratio = reals[FINAL, side, i] / longest
            total += ratio * ratio if cost.p == 2 else ratio**cost.p
    distances[pair] = longest * total ** (1 / cost.p)


@lean_kernel
def match_pairs(
    points: tuple[np.ndarray, np.ndarray],
    masks: tuple[np.ndarray, np.ndarray],
    pairs: np.ndarray,
    p: float,
    norm: float,
    height_factor: float,
    work: Work,
    found: Matchings,
    stop: np.ndarray,
) -> None:
    """Fill in `found`, whose moves start as zeros. Costs out of range fail the certificate."""
    for pair in range(len(pairs)):
        if stop[0]:
            return
        n, a_highest = _load(work, int64(0), points[0], masks[0], pairs[pair, 0], height_factor)
        m, b_highest = _load(work, int64(1), points[1], masks[1], pairs[pair, 1], height_factor)
        counts = (n, m)
        highest = a_highest if a_highest > b_highest else b_highest
        # A power of two rounds nothing, so ties stay ties.
        unit = math.ldexp(0.5, math.frexp(highest)[1])
        cost = Cost(p, norm, 1 / unit)
        for side in range(2):
            for i in range(counts[side]):
                ratio = work.reals[HEIGHT, side, i] / unit
                work.reals[TO_DIAGONAL, side, i] = ratio * ratio if p == 2 else ratio**p
        _price(work.reals, n, m, cost, work.costs)
        for side in range(2):
            _settle(work, side, counts[side], counts[1 - side])
        found.units[pair] = unit
        _report(work, counts, cost, found, pair)
