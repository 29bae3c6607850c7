"""The numbers of a text table, whether its rows are bars or points."""

import re
from array import array

import numpy as np
import torch
from torch import Tensor

from ._decode import parse_number
from ._layout import Layout, rows_of, split

FIRST_ROWS = {
    "counts": "the counts of the rows and columns that follow",
    "header": "the header that pandas gives unnamed columns",
}

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# Whole numbers from 0, and then a row of decimals.
_PANDAS_START = re.compile(r"0,1(,\d+)*\r?\n[^,.]*\.[^,.]*,[^,.]*\.")


class NumberParser:
    """Parses a file's cells, and makes sure that they agree on the decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self.with_point: tuple[int, str] | None = None
        self.with_comma: tuple[int, str] | None = None
        self.commas_are_decimal = delimiter == ";"

    def parse(self, cell: str, line: int) -> float:
        if "," in cell:
            self.with_comma = self.with_comma or (line, cell)
            self.commas_are_decimal = self.commas_are_decimal or not _GROUPED.fullmatch(cell)
        elif self.with_point is None and "." in cell:
            self.with_point = line, cell
        value = parse_number(cell.replace(",", "."))
        if value is None:
            cause = f"{cell!r:.40} is not a number" if cell else "a cell is empty"
            raise ValueError(f"line {line}: {cause}")
        return value

    def check_marks(self) -> None:
        if self.with_comma is None:
            return
        line, cell = self.with_comma
        if self.with_point:
            raise ValueError(
                f"line {line}: {cell!r} has a comma, but {self.with_point[1]!r} on line "
                f"{self.with_point[0]} has a point; use one decimal mark, and none for thousands"
            )
        if not self.commas_are_decimal:
            raise ValueError(
                f"line {line}: the comma in {cell!r} may mark decimals or thousands; use points"
            )


def read_grid(text: str, layout: Layout, nothing_fits: str) -> tuple[Tensor, "array[int]"]:
    """The numbers in the columns that are not skipped, and the line of each row."""
    delimiter, roles, header_line = layout
    values = array("d")
    lines = array("q")
    numbers = NumberParser(delimiter)
    width = len(roles) if roles else 0
    used = [index for index, role in enumerate(roles or ()) if role != "_"]
    for number, line in rows_of(text):
        if number <= header_line:
            continue
        cells = split(line, delimiter)
        if not width:
            width = len(cells)
            used = list(range(len(cells)))
            if not cells or all(parse_number(cell.replace(",", ".")) is None for cell in cells):
                raise ValueError(
                    f"line {number}: {' '.join(cells)!r:.60} is neither numbers nor {nothing_fits}"
                )
        elif header_line and len(cells) == width + 1 and delimiter == " " and line.startswith('"'):
            del cells[0]  # R's write.table gives its row names no heading.
        if not used[-1] < len(cells) <= width:
            source = f", as line {lines[0]} has" if roles is None else ""
            raise ValueError(
                f"line {number}: expected {width} columns{source}, got {len(cells)} in {line!r:.60}"
            )
        values.extend([numbers.parse(cells[index], number) for index in used])
        lines.append(number)
    numbers.check_marks()
    return torch.from_numpy(np.array(values)).reshape(len(lines), len(used) or 2), lines


def doubt_first_row(text: str, delimiter: str, grid: Tensor) -> str | None:
    """What else an unnamed table's first row may be: a key of `FIRST_ROWS`."""
    if _PANDAS_START.match(text) and grid[0].tolist() == list(range(grid.shape[1])):
        return "header"
    if len(grid) < 3:
        return None
    cells = split(next(rows_of(text))[1], delimiter)
    return "counts" if cells in ([f"{len(grid) - 1}"], [f"{len(grid) - 1}", "2"]) else None


def require_rows(sound: Tensor, lines: "array[int]", rule: str) -> None:
    if not sound.all():
        raise ValueError(f"line {lines[int((~sound).nonzero()[0])]}: {rule}")
