"""Diagrams as text tables: plain, CSV, TSV, and GUDHI's and Hera's `[[field] dim] birth death`."""

import math

from torch import Tensor

from .._core import warn
from ..forms import Table, are_degrees, roles_of_values, split_columns
from ._grid import FIRST_ROWS, doubt_first_row, read_grid, require_rows
from ._layout import find_layout

_GUDHI_ROLES = ["_", "dim", "birth", "death"]


def read_delimited(text: str, given: list[str] | None, is_pers: bool) -> Table:
    layout = find_layout(text, given)
    advice = (
        "a header with birth and death; to pass over it, name the columns, "
        "as in columns='birth,death'"
    )
    grid, lines = read_grid(text, layout, advice)
    if layout.roles is None:
        roles = _unnamed_roles(grid, layout.delimiter, is_pers, lines[0] if lines else 0)
        if doubt := doubt_first_row(text, layout.delimiter, grid):
            warn(
                f"line {lines[0]} is read as a point, but may be {FIRST_ROWS[doubt]}; if so, "
                "put # before it, and if not, pass columns='birth,death'"
            )
    else:
        roles = [role for role in layout.roles if role != "_"]
    table = split_columns(grid, roles)
    if table.degrees is not None:
        require_rows(
            are_degrees(table.degrees), lines, "a degree must be a whole number of at least 0"
        )
    if table.weights is not None:
        sound = (table.weights >= 0) & (table.weights < math.inf)
        require_rows(sound, lines, "a weight must be finite and not negative")
    return table


def _unnamed_roles(grid: Tensor, delimiter: str, is_pers: bool, line: int) -> list[str]:
    width = grid.shape[1]
    if is_pers and 2 <= width <= 4:
        return _GUDHI_ROLES[-width:]
    if width == 4 and delimiter == " " and are_degrees(grid[:, :2]).all():
        field = int(grid[0, 0])
        prime = field > 1 and all(field % n for n in range(2, math.isqrt(field) + 1))
        if prime and (grid[:, 0] == field).all():
            return _GUDHI_ROLES
    try:
        return roles_of_values(grid)
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None
