"""`read_diagrams`. A file's format is told from its content, and nothing is ever unpickled."""

import math
from collections.abc import Iterable, Iterator
from functools import partial

import torch

from .._core import checks
from ..batch import (
    DiagramBatch,
    fault_error,
    find_fault,
    largest_floats_as_infinite,
    warn_of_stand_ins,
    with_infinity,
)
from ..forms import Columns, Table, pad, parse_columns, pick_degree, tables_in
from ._binary import binary_format
from ._delimited import read_delimited
from ._dipha import read_dipha
from ._files import parse_files, text_of
from ._numpy import read_array, read_npz
from ._paths import PathLike
from ._ripser import is_ripser_output, read_ripser_output


def read_diagrams(
    paths: PathLike | Iterable[PathLike],
    *,
    dim: int | None = None,
    columns: Columns = None,
    infinity: float | None = None,
    progress: bool = True,
) -> DiagramBatch:
    """Read diagrams from text, CSV, TSV, `.pers`, Ripser, DIPHA, `.npy` and `.npz` files.

    Text gives float64, and arrays keep their dtype. A file may hold 1 GiB at the most.

    Args:
        paths: A file, a folder, a glob, or several of these.
        dim: The homology degree to take, where files carry degrees. Needed if they differ.
        columns: What the columns are, where that is not plain; as in `as_batch`.
        infinity: The number that stands for an infinite death, such as Perseus's −1. The largest
            float32 and float64 always do, unless this is `math.inf`.
        progress: Show a bar if the work is long.

    Raises:
        ValueError: With the file, the line and the cause. No row is ever skipped instead.
        FileNotFoundError: If a path names or matches nothing.

    >>> import torch_epd as epd
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("Death;Birth\\n2,5;1\\nInf;0\\n")
    ...     epd.read_diagrams(folder).points.tolist()
    [[[1.0, 2.5], [0.0, inf]]]
    """
    return pad(list(read_tables(paths, dim, columns, infinity, progress)))


def read_tables(
    paths: PathLike | Iterable[PathLike],
    dim: int | None,
    columns: Columns,
    infinity: float | None,
    progress: bool,
    outputs: Iterable[str] = (),
) -> Iterator[Table]:
    """Checked diagrams of one degree, a file at a time. No file may be among the `outputs`."""
    if dim is not None:
        dim = checks.integer("dim", dim, minimum=0)
    if infinity is not None:
        infinity = checks.not_nan("infinity", infinity)
    roles = parse_columns(columns)
    degrees: set[int] = set()
    warned = False
    for path, tables in parse_files(paths, partial(_parse_tables, roles=roles), progress, outputs):
        for index, table in enumerate(tables):
            name = path if len(tables) == 1 else f"{path}, diagram {index}"
            table = pick_degree(table._replace(name=name), dim, degrees, index)
            mask = torch.ones(len(table.points), dtype=torch.bool)
            if fault := find_fault(table.points, mask, table.weights):
                raise fault_error(name, *fault)
            points = table.points
            if infinity != math.inf:
                points = largest_floats_as_infinite(points)
            if infinity is not None:
                points = with_infinity(points, infinity)
            elif not warned:
                warned = warn_of_stand_ins(points, mask, f"{name}: ")
            yield table._replace(points=points)


def _parse_tables(content: bytes, suffix: str, roles: list[str] | None) -> list[Table]:
    match binary_format(content):
        case "npy":
            return tables_in(read_array(content), roles)
        case "npz":
            return read_npz(content, roles)
        case "dipha":
            return [read_dipha(content)]
    text = text_of(content, suffix)
    if is_ripser_output(text):
        return [read_ripser_output(text)]
    return [read_delimited(text, roles, is_pers=suffix == ".pers")]
