"""What the entries of a matrix must be, whether it is dense, sparse or only sampled."""

from typing import NamedTuple

import numpy as np
import torch

from ..._core import warn

# The relative asymmetry that counts as rounding is the root of the dtype's precision, within these.
LEAST_TOLERANCE = 1e-4  # `torch.cdist` can round this much in float32.
GREATEST_TOLERANCE = 0.02
LARGE_DIAGONAL = 0.05  # Of a typical entry. A diagonal above it suggests similarities.
COSINE_ROUNDINGS = 32  # How far from 1 the product of a long unit vector with itself may be.
MISPRINT = 0.01  # Of the last place of a float32. Its decimal form is no farther off.


class Entries(NamedTuple):
    """Some of a matrix's entries, and where they are in it. Those on the diagonal are apart."""

    values: np.ndarray
    mirrors: np.ndarray  # The entries across the diagonal.
    rows: np.ndarray  # These two broadcast to the values.
    columns: np.ndarray
    diagonal: np.ndarray
    diagonal_rows: np.ndarray


def check_entries(entries: Entries, sample: np.ndarray, name: str, dtype: torch.dtype) -> None:
    """Refuse what rounding in the dtype cannot explain. The `sample` gives a typical entry."""
    values, mirrors, rows, columns, diagonal, diagonal_rows = entries
    precision = torch.finfo(dtype).eps
    tolerance = max(LEAST_TOLERANCE, min(precision**0.5, GREATEST_TOLERANCE))

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            place = np.unravel_index(wrong.argmax(), wrong.shape)
            i, j = (np.broadcast_to(numbers, wrong.shape)[place] for numbers in (rows, columns))
            here = f"({i}, {j}) is {values[place]:g}"
            mirror = f"({j}, {i}) is {mirrors[place]:g}"
            raise ValueError(f"{name} " + cause.format(here=here, mirror=mirror))

    def unexplained(suspect: np.ndarray, errors: np.ndarray) -> np.ndarray:
        if suspect.any():
            suspect[suspect] = ~_is_rounding_of_one(np.abs(errors[suspect]), precision)
        return suspect

    refuse(np.isnan(values), "holds a NaN: entry {here}; a missing edge is inf")
    if (is_nan := np.isnan(diagonal)).any():
        raise ValueError(f"{name} holds a NaN on its diagonal, in row {diagonal_rows[is_nan][0]}")
    typical = _typical_size(sample)
    negative = unexplained(values < -tolerance * typical, values)
    refuse(negative, "must not be negative, but entry {here}")
    if (values != mirrors).any():
        with np.errstate(invalid="ignore"):  # Two missing edges differ by NaN.
            gaps = np.abs(values - mirrors)
        uneven = gaps > tolerance * np.maximum(np.minimum(values, mirrors), typical)
        refuse(unexplained(uneven, gaps), "is not symmetric: entry {here}, but {mirror}")
    large = (diagonal > LARGE_DIAGONAL * typical) & (diagonal < np.inf)
    if typical and unexplained(large, diagonal).any():
        warn(
            "the diagonal of a matrix is not zero, and is ignored: every point is born at 0. "
            'metric="precomputed" takes dissimilarities, not similarities; if these are '
            "dissimilarities, set the diagonal to 0"
        )


def are_rounding(flaw: float, diagonal: float, sample: np.ndarray) -> bool:
    """Whether `check_entries` would surely pass a matrix with no larger errors than these."""
    half_typical = _typical_size(sample) / 2
    return flaw <= LEAST_TOLERANCE * half_typical and diagonal <= LARGE_DIAGONAL * half_typical


def _typical_size(sample: np.ndarray) -> float:
    sizes = np.abs(sample)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return float(np.median(sizes)) if len(sizes) else 0.0


def _is_rounding_of_one(errors: np.ndarray, precision: float) -> np.ndarray:
    """Whether `1 - cosine`, or half of it, can be so far off, however small the other entries are.

    Such an error is a whole number of last places of 1, unlike a true value in a small unit. A
    matrix may have been widened from float32.
    """
    found = np.zeros(errors.shape, bool)
    for rounding in {precision, torch.finfo(torch.float32).eps}:
        most = min(COSINE_ROUNDINGS * rounding, GREATEST_TOLERANCE)
        places = np.minimum(errors, most) / (rounding / 4)
        is_whole = np.abs(places - np.maximum(places.round(), 1)) <= MISPRINT
        found |= is_whole & (errors <= most)
    return found
