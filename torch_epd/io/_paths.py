"""From paths, folders and globs to an ordered list of files."""

import errno
import glob
import os
import re
from collections.abc import Iterable, Iterator

PathLike = str | os.PathLike[str]

_CLUTTER = {"thumbs.db", "desktop.ini", "__macosx"}


def files_in(paths: PathLike | Iterable[PathLike]) -> Iterator[str]:
    """The files in the order given; within a folder or a glob, in natural order (2 before 10)."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    for path in paths if several else [paths]:  # type: ignore[union-attr]
        if not isinstance(path, str | bytes | os.PathLike):
            raise ValueError(
                f"expected a path, got {path!r:.40}; as_batch takes diagrams in memory"
            )
        name = os.path.expanduser(os.fsdecode(path))
        if os.path.exists(name):
            yield from _within(name)
            continue
        matches = sorted(glob.iglob(name, recursive=True), key=_natural)
        if not matches:
            raise FileNotFoundError(errno.ENOENT, "No such file, folder or match", name)
        for match in matches:
            # `**` lists a folder's files itself.
            if not ("**" in name and os.path.isdir(match)):
                yield from _within(match)


def _within(path: str) -> Iterator[str]:
    if not os.path.isdir(path):
        yield path
        return
    names = [n for n in os.listdir(path) if not n.startswith(".") and n.lower() not in _CLUTTER]
    names.sort(key=_natural)
    for name in names:
        yield from _within(os.path.join(path, name))


def _natural(name: str) -> str:
    return re.sub(r"[0-9]+", lambda digits: f"{len(digits[0]):02}{digits[0]}", name)
