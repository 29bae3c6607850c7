"""Extended persistence of graphs with values on their vertices.

Within a graph, vertices are known by their rank. The upward sweep gives `ord0` and `ext0`, and
the downward sweep `rel1`. There, an edge that closes a cycle is paired with the highest edge on
that cycle, in a spanning forest that is kept as low as it can be: that is `ext1`.

The forest itself is never walked. All that matters of it is the level at which any two vertices
join, and a tree with random priorities holds that at logarithmic depth.
"""

import numpy as np

from ..._core.compiling import inner_kernel, int64, kernel, step_kernel
from .components import find, singletons
from .sorting import sort_by

ORD0, REL1, EXT0, EXT1 = range(4)
APART = np.iinfo(np.int64).max


@kernel
def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the keys, grouped by key, and where each of the `count` groups starts."""
    starts, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    for index, key in enumerate(keys):
        order[starts[key + 1]] = index
        starts[key + 1] += 1
    return order, starts[:-1]


@kernel
def _simple_edges(
    ends: np.ndarray, listed: np.ndarray, ranks: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and higher ranks of the edges, by rising higher rank, with no loop or repeat."""
    lows, highs = np.empty(len(listed), np.int64), np.empty(len(listed), np.int64)
    for index, edge in enumerate(listed):
        a, b = ranks[ends[0, edge]], ranks[ends[1, edge]]
        lows[index], highs[index] = min(a, b), max(a, b)
    kept_lows, kept_highs = np.empty(len(listed), np.int64), np.empty(len(listed), np.int64)
    last_joined, count = singletons(n), 0
    for index in group(highs, n)[0]:
        low, high = lows[index], highs[index]
        if low != high and last_joined[low] != high:
            last_joined[low], kept_lows[count], kept_highs[count] = high, low, high
            count += 1
    return kept_lows[:count], kept_highs[:count]


@step_kernel
def _climb(parents: np.ndarray, levels: np.ndarray, vertex: int, level: int) -> int:
    """The vertex of highest priority among those joined to this one at the level."""
    while levels[vertex] <= level:
        while levels[parents[vertex]] <= levels[vertex]:
            parents[vertex] = parents[parents[vertex]]
        vertex = int64(parents[vertex])
    return vertex


@step_kernel
def _priority(vertex: int) -> np.uint64:
    mixed = np.uint64(vertex) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


@inner_kernel
def _displaced_level(parents: np.ndarray, levels: np.ndarray, a: int, b: int, level: int) -> int:
    """Join a and b at the level. Returns the highest level on the cycle closed, or APART."""
    while level != APART:
        a, b = _climb(parents, levels, a, level), _climb(parents, levels, b, level)
        if a == b:
            break
        if _priority(a) < _priority(b):
            a, b = b, a
        # b hangs from a now, and the tie that b had passes to a.
        former, former_level = int64(parents[b]), levels[b]
        parents[b], levels[b] = a, level
        b, level = former, former_level
    return level


@kernel
def _pair_ranks(lows: np.ndarray, highs: np.ndarray, n: int) -> np.ndarray:
    """(kind, birth, death) rows."""
    pairs, count = np.empty((n + len(lows) + n, 3), np.int64), 0
    below, above = singletons(n), singletons(n)
    for edge in range(len(lows)):
        a, b = find(below, lows[edge]), find(below, highs[edge])
        if a != b:
            below[max(a, b)] = min(a, b)
            count = _note(pairs, count, ORD0, max(a, b), highs[edge])
    parents, levels = singletons(n), np.empty(n, np.int64)
    for vertex in range(n):
        levels[vertex] = APART
    by_low = group(lows, n)[0]
    for index in range(len(lows) - 1, -1, -1):
        low, high = lows[by_low[index]], highs[by_low[index]]
        a, b = find(above, low), find(above, high)
        top = _displaced_level(parents, levels, low, high, high)
        if a == b:
            count = _note(pairs, count, EXT1, top, low)
        else:
            above[min(a, b)] = max(a, b)
            count = _note(pairs, count, REL1, min(a, b), low)
    for vertex in range(n):
        if below[vertex] == vertex:
            count = _note(pairs, count, EXT0, vertex, find(above, vertex))
    return pairs[:count]


@step_kernel
def _note(pairs: np.ndarray, count: int, kind: int, birth: int, death: int) -> int:
    pairs[count, 0], pairs[count, 1], pairs[count, 2] = kind, birth, death
    return count + 1


@kernel
def sweep_graphs(
    values: np.ndarray,
    ends: np.ndarray,
    vertices: tuple[np.ndarray, np.ndarray],
    edges: tuple[np.ndarray, np.ndarray],
    ranks: np.ndarray,
    stop: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the four kinds, each graph's number of bars and their (birth, death) vertices.

    `vertices` and `edges` are as `group` gives them. `ranks` is scratch space for all vertices.
    """
    (members, firsts), (listed, starts) = vertices, edges
    room = max(firsts[-1] - firsts[0], starts[-1] - starts[0])
    counts, bars = np.zeros((4, len(firsts) - 1), np.int64), np.empty((4, room, 2), np.int64)
    written = np.zeros(4, np.int64)
    for b in range(len(firsts) - 1):
        n = firsts[b + 1] - firsts[b]
        levels, ranked = np.empty(n), np.empty(n, np.uint32)
        for i in range(n):
            ranked[i], levels[i] = members[firsts[b] + i], values[members[firsts[b] + i]]
        sort_by(levels, ranked)
        for i in range(n):
            ranks[ranked[i]] = i
        lows, highs = _simple_edges(ends, listed[starts[b] : starts[b + 1]], ranks, n)
        pairs = _pair_ranks(lows, highs, n)
        for index in range(len(pairs)):
            kind, birth, death = pairs[index, 0], pairs[index, 1], pairs[index, 2]
            if levels[birth] != levels[death]:
                bars[kind, written[kind], 0] = ranked[birth]
                bars[kind, written[kind], 1] = ranked[death]
                written[kind] += 1
                counts[kind, b] += 1
        if stop[0]:
            break
    return counts, bars
