"""`write_diagram`."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np

from .._core import to_numpy, working_dtype
from ..batch import DiagramBatch
from ..forms import as_batch
from ._paths import PathLike

DELIMITERS = {".csv": ",", ".tsv": "\t"}


def write_diagram(path: PathLike, diagram: Any) -> None:
    """Write one diagram or weighted measure, so that `read_diagrams` gives the same numbers back.

    The suffix picks the format: `.npy`, `.npz`, `.csv`, `.tsv`, or else plain text, which GUDHI
    and Hera read if there are no weights. The file appears whole or not at all.

    >>> import torch_epd as epd
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     epd.write_diagram(f"{folder}/mean.csv", epd.empirical_epd([[(0, 1)], []]))
    ...     print(open(f"{folder}/mean.csv").read())
    birth,death,weight
    0.0,1.0,0.5
    <BLANKLINE>
    """
    batch = as_batch(as_batch(diagram, device="cpu"))  # The second call checks the values.
    if len(batch) != 1:
        raise ValueError(
            f"write_diagram takes one diagram, got {len(batch)}; write each to its own file"
        )
    suffix = os.path.splitext(path)[1].lower()
    if suffix == ".dipha":
        raise ValueError("DIPHA files are read but not written; use .txt, .csv or .npy")
    columns = _columns(batch)
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **columns)  # type: ignore[arg-type]
        elif suffix == ".npy":
            named = np.rec.fromarrays(
                list(columns.values()), [(n, c.dtype) for n, c in columns.items()]
            )
            np.save(
                file, np.column_stack(list(columns.values())) if batch.weights is None else named
            )
        else:
            write_text(file, batch, DELIMITERS.get(suffix, " "))


def write_text(file: BinaryIO, batch: DiagramBatch, delimiter: str) -> None:
    # With weights the header is no comment, lest GUDHI take the first column for a degree.
    columns, hidden = _columns(batch), delimiter == " " and batch.weights is None
    file.write(f"{'# ' * hidden}{delimiter.join(columns)}\n".encode())
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        file.write(f"{delimiter.join(map(repr, row))}\n".encode())


def _columns(batch: DiagramBatch) -> dict[str, np.ndarray]:
    points = to_numpy(batch.points[batch.mask].to(working_dtype(batch.points)))
    columns = {"birth": points[:, 0], "death": points[:, 1]}
    if batch.weights is not None:
        columns["weight"] = to_numpy(batch.weights[batch.mask].to(working_dtype(batch.weights)))
    return columns


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    name = os.path.expanduser(path)
    if os.path.exists(name) and not os.path.isfile(name):  # A pipe or a device cannot be replaced.
        with open(name, "wb") as file:
            yield file
        return
    target = os.path.realpath(name)
    draft = os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), name) from None
    finally:
        with suppress(OSError):
            os.remove(draft)
