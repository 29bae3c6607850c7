"""Progress bars that appear, and cost anything, only once work turns out to be long."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SECONDS = 2.0


def track(items: Iterable[Item], label: str | None) -> Iterator[Item]:
    """Yield `items`, showing a bar on stderr if there is a label and they take a while."""
    remaining = iter(items)
    start = time.monotonic()
    for done, item in enumerate(remaining, 1):
        yield item
        if label and time.monotonic() - start > QUIET_SECONDS:
            from tqdm import tqdm

            total = len(items) if isinstance(items, Sized) else None
            interval = 0.1 if sys.stderr.isatty() else 5.0
            yield from tqdm(
                remaining, label, total, leave=False, initial=done, mininterval=interval
            )
            return
