"""Read a TOML file into a dataclass, and name any key that is wrong."""

import dataclasses
import difflib
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

Config = TypeVar("Config")

MAY_BE_ZERO = {"seed", "dropout", "weight_decay"}


def read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ValueError(str(error)) from None


def build(kind: type[Config], table: dict[str, Any], quick: bool) -> Config:
    """Every field must be given. The table `[quick]` overrides some, and is always checked."""
    types = typing.get_type_hints(kind)
    values = {key: value for key, value in table.items() if key != "quick"}
    overrides = table.get("quick", {})
    if not isinstance(overrides, dict):
        raise ValueError("'quick' must be a table")
    for key, value in [*values.items(), *overrides.items()]:
        if key not in types:
            close = difflib.get_close_matches(key, types, 1)
            raise ValueError(f"unknown key {key!r}" + (f"; is it {close[0]!r}?" if close else ""))
        if not _fits(value, types[key], key in MAY_BE_ZERO):
            expected = types[key] if typing.get_origin(types[key]) else types[key].__name__
            raise ValueError(
                f"the key {key!r} must be {expected}, positive and not empty; got {value!r}"
            )
    for field in dataclasses.fields(kind):
        if field.name not in values:
            raise ValueError(f"missing key {field.name!r}")
    return kind(**values | (overrides if quick else {}))


def _fits(value: Any, kind: Any, may_be_zero: bool) -> bool:
    if typing.get_origin(kind) is list:
        (item,) = typing.get_args(kind)
        return (
            isinstance(value, list)
            and bool(value)
            and all(_fits(x, item, may_be_zero) for x in value)
        )
    if kind in (int, float):
        return type(value) in (int, kind) and (value > 0 or (may_be_zero and value == 0))
    return type(value) is kind
