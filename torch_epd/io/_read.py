"""`read_diagrams`. A file's format is told from its content, and nothing is ever unpickled."""

import math
import os
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import torch

from .._core import checks, track
from ..batch import (
    DiagramBatch,
    fault_error,
    find_fault,
    largest_floats_as_infinite,
    warn_of_stand_ins,
    with_infinity,
)
from ..forms import Columns, Table, pad, parse_columns, pick_degree
from . import _binary
from ._decode import decode
from ._delimited import read_delimited
from ._paths import PathLike, files_in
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
    warned = False
    roles, degrees, path = parse_columns(columns), set[int](), None
    for path in track(files_in(paths), "reading" if progress else None):
        if any(os.path.samefile(path, output) for output in outputs):
            raise ValueError(f"{path} is an input, and would be overwritten; write somewhere else")
        try:
            tables = _tables_in_file(path, roles)
        except ValueError as error:
            joint = ", " if str(error).startswith("line ") else ": "
            raise ValueError(f"{path}{joint}{error}") from None
        for index, table in enumerate(tables):
            name = path if len(tables) == 1 else f"{path}, diagram {index}"
            table = pick_degree(table._replace(name=name), dim, degrees, index)
            mask = torch.ones(len(table.points), dtype=torch.bool)
            if fault := find_fault(table.points, mask, table.weights):
                raise fault_error(name, *fault)
            points = (
                table.points if infinity == math.inf else largest_floats_as_infinite(table.points)
            )
            if infinity is not None:
                points = with_infinity(points, infinity)
            elif not warned:
                warned = warn_of_stand_ins(points, mask, f"{name}: ")
            yield table._replace(points=points)
    if path is None:
        raise ValueError(f"there are no files in {paths}")


def _tables_in_file(path: str, roles: list[str] | None) -> list[Table]:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        _binary.check_size(size)
        # A pipe tells no size.
        content = file.read() if size else b"".join(_blocks(file))
    if (reader := _binary.reader_for(content)) is not None:
        return reader(content, roles)
    suffix = os.path.splitext(path)[1].lower()
    if suffix in (".npy", ".npz", ".dipha"):
        raise ValueError(f"this does not start as a {suffix} file does")
    text = decode(content)
    if is_ripser_output(text):
        return [read_ripser_output(text)]
    return [read_delimited(text, roles, is_pers=suffix == ".pers")]


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    size = 0
    while block := file.read(1 << 20):
        size += len(block)
        _binary.check_size(size)
        yield block
