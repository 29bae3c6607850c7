"""Which binary format a file is in, by its first bytes."""

from typing import Literal

_DIPHA_MAGIC = (8067171840).to_bytes(8, "little")


def binary_format(content: bytes) -> Literal["npy", "npz", "dipha"] | None:
    """None for what may be text. Pickles and compressed files are refused."""
    if content.startswith(b"\x93NUMPY"):
        return "npy"
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if content.startswith(_DIPHA_MAGIC):
        return "dipha"
    if content.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise ValueError("this is a pickle, which could run code; save the diagrams as .npz")
    if content.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise ValueError("this file is compressed; unpack it first")
    return None
