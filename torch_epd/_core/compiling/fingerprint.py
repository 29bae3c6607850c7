"""A number that changes with any source that may be compiled into a file's kernels.

numba's cache watches only a function's own file, but its machine code also holds the kernels that
it calls and the constants that it reads. A file can reach those only by importing them.
"""

import ast
import re
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_HERE = Path(__file__).parent
_PACKAGE = _HERE.parent.parent
_FIRST_DEFINITION = re.compile(rb"\n\n\n(?:@|def |class )")  # Imports end before it.
_NEVER_COMPILED = {_HERE / "cache.py", _HERE / "notice.py"}


@cache
def fingerprint(file: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(sources_of(file))))


def sources_of(file: Path) -> set[Path]:
    """The file, this folder, and what the file imports of the package, directly or not."""
    found = set(_HERE.glob("*.py"))  # What these import never enters a kernel.
    pending = [file]
    while pending:
        path = pending.pop()
        if path not in found and path.is_file():
            found.add(path)
            pending.extend(_imported_by(path))
    return found - _NEVER_COMPILED


@cache
def _imported_by(file: Path) -> tuple[Path, ...]:
    return tuple(_resolve_imports(file))


def _resolve_imports(file: Path) -> Iterator[Path]:
    """The package imports itself only by `from`, and numba cannot import inside a function."""
    head = _FIRST_DEFINITION.split(file.read_bytes(), maxsplit=1)[0]
    for statement in ast.parse(head).body:
        if not isinstance(statement, ast.ImportFrom):
            continue
        words = statement.module.split(".") if statement.module else []
        if statement.level:
            origin = file.parents[statement.level - 1].joinpath(*words)
        elif words[0] == _PACKAGE.name:
            origin = _PACKAGE.parent.joinpath(*words)
        else:
            continue
        for alias in statement.names:
            submodule = _file_of(origin / alias.name)
            yield submodule if submodule.is_file() else _file_of(origin)


def _file_of(module: Path) -> Path:
    package = module / "__init__.py"
    return package if package.is_file() else module.with_suffix(".py")
