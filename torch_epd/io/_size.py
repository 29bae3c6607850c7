"""The limit on a file's size, and on what an archive unpacks to."""

MOST_BYTES = 1 << 30


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{size:,} bytes are past the limit of {MOST_BYTES:,} a file; split it")
