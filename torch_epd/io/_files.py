"""Reading files one by one, with errors that name them."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, TypeVar

from .._core import each_warning_once, track
from ._decode import decode
from ._paths import PathLike, files_in
from ._size import check_size

Result = TypeVar("Result")


def parse_files(
    paths: PathLike | Iterable[PathLike],
    parse: Callable[[bytes, str], Result],
    progress: bool,
    outputs: Iterable[str],
) -> Iterator[tuple[str, Result]]:
    """Each file's path and `parse(content, suffix)`. No file may be among the `outputs`.

    A warning names the first file that it is true of, and is not repeated for the others.
    """
    path = None
    for path in track(files_in(paths), "reading" if progress else None):
        if any(os.path.samefile(path, output) for output in outputs):
            raise ValueError(f"{path} is an input, and would be overwritten; write somewhere else")
        try:
            with each_warning_once(parse, prefix=f"{path}: "):
                result = parse(_content(path), os.path.splitext(path)[1].lower())
        except ValueError as error:
            joint = ", " if str(error).startswith("line ") else ": "
            raise ValueError(f"{path}{joint}{error}") from None
        yield path, result
    if path is None:
        raise ValueError(f"there are no files in {paths}")


def text_of(content: bytes, suffix: str) -> str:
    if suffix in (".npy", ".npz", ".dipha"):
        raise ValueError(f"this does not start as a {suffix} file does")
    return decode(content)


def _content(path: str) -> bytes:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        check_size(size)
        return file.read() if size else b"".join(_blocks(file))  # A pipe tells no size.


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    size = 0
    while block := file.read(1 << 20):
        size += len(block)
        check_size(size)
        yield block
