"""From the bytes that people save to lines and numbers."""

import codecs
import math
import re
from collections.abc import Iterator

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SPELLINGS = str.maketrans({"−": "-", "∞": "inf", "d": "e", "D": "e"})


def decode(content: bytes) -> str:
    """The text, whatever its encoding. Code pages agree on digits, so which one does not matter."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(content) > 1 and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"this is not valid {encoding} at byte {error.start}") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    # Joined files carry a byte-order mark at each joint, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if control := _CONTROL.search(text):
        line = len(_LINE.findall(text[: control.end()])) - 1
        raise ValueError(
            f"line {line}: the byte {ord(control[0]):#04x} is not text, nor is this a known format"
        )
    return text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank."""
    for number, match in enumerate(_LINE.finditer(text), 1):
        if (line := match[1]) and not line.isspace():
            yield number, line


def parse_number(cell: str) -> float | None:
    """The number, with a decimal point, or None. NaN is not one, nor is what overflows."""
    try:
        value = float(cell)
    except ValueError:
        try:
            value = float(cell := cell.translate(_SPELLINGS))
        except ValueError:
            return None
    if "_" in cell or not (math.isfinite(value) or "inf" in cell.lower()):
        return None
    return value
