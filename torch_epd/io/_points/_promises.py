"""Rows whose number a file states beforehand. No count is believed before it is checked."""

import re
from array import array
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._grid import NumberParser, require_rows
from .._layout import rows_of

_COUNT = re.compile(r"[0-9]{1,30}")

Row = tuple[int, list[str]]  # A line's number and its cells.


class Promise(NamedTuple):
    rows: int
    noun: str
    line: int

    def __str__(self) -> str:
        return f"{self.rows:,} {self.noun}"


class Lines:
    """A text's rows, each of which is taken once."""

    def __init__(self, text: str) -> None:
        self._rows = rows_of(text)
        self._size = len(text)
        self.number = 0  # Of the last line taken.

    def __iter__(self) -> Iterator[str]:
        for number, line in self._rows:
            self.number = number
            yield line

    def next(self, expected: str) -> str:
        for line in self:
            return line
        raise ValueError(f"line {max(self.number, 1)}: the file ends here, before {expected}")

    def promised(self, promise: Promise) -> Iterator[tuple[int, str]]:
        if promise.rows * len("0\n") > self._size:
            raise ValueError(
                f"line {promise.line}: the file is too short to hold the {promise} stated"
            )
        for taken in range(promise.rows):
            row = next(self._rows, None)
            if row is None:
                raise ValueError(
                    f"line {self.number}: the file ends after {taken:,} of the {promise} "
                    f"that line {promise.line} states"
                )
            self.number = row[0]
            yield row

    def require_end(self) -> None:
        for line in self:
            raise ValueError(
                f"line {self.number}: {line!r:.60} comes after all that the header states"
            )


def is_count(cell: str) -> bool:
    return bool(_COUNT.fullmatch(cell))


def parse_counts(cells: list[str], line: int, expected: str) -> list[int]:
    if not cells or not all(map(is_count, cells)):
        raise ValueError(f"line {line}: expected {expected}, got {' '.join(cells)!r:.60}")
    return list(map(int, cells))


def check_corners(cells: list[str], vertices: int, line: int) -> None:
    if cells and max(parse_counts(cells, line, "the numbers of a face's vertices")) >= vertices:
        raise ValueError(f"line {line}: this face names a vertex past the {vertices:,} stated")


def roles_for(width: int, kept: int, names: list[str] | None, line: int) -> list[str]:
    """`names` if there are any, and otherwise the first `kept` columns."""
    if names is not None and len(names) != width:
        raise ValueError(f"line {line}: {len(names)} columns are named, but there are {width}")
    return names or ["x"] * kept + ["_"] * (width - kept)


def doubt_of(width: int, likely: int, line: int) -> ValueError:
    roles = ",".join(roles_for(width, likely, None, line))
    return ValueError(
        f"line {line}: are all {width} columns coordinates? To take the first {likely}, pass "
        f"columns={roles!r}; to keep another, put x for its _"
    )


def parse_rows(rows: Iterable[Row], roles: list[str], are_finite: bool = True) -> Tensor:
    used = [index for index, role in enumerate(roles) if role != "_"]
    numbers = NumberParser(" ")
    values = array("d")
    lines = array("q")
    for number, cells in rows:
        if len(cells) != len(roles):
            raise ValueError(
                f"line {number}: expected {len(roles)} columns, got {len(cells)} in "
                f"{' '.join(cells)!r:.60}"
            )
        values.extend([numbers.parse(cells[index], number) for index in used])
        lines.append(number)
    numbers.check_marks()
    grid = torch.from_numpy(np.array(values)).reshape(len(lines), len(used))
    if are_finite:
        require_rows(grid.isfinite().all(1), lines, "a coordinate is infinite")
    return grid
