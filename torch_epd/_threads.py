"""Spread jobs that release the GIL over as many threads as torch is allowed.

Threads live for one call. Nothing outlasts it, so forked `DataLoader` workers are safe.
"""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import TypeVar

import numpy as np
import torch

from ._progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")


def stop_flag() -> np.ndarray:
    """A flag that a compiled kernel can poll."""
    return np.zeros(1, np.bool_)


def run_jobs(
    job: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    stop: np.ndarray | None = None,
    label: str | None = None,
) -> list[Result]:
    """`[job(item) for item in items]`, across threads, with a progress bar if there is a `label`.

    Long jobs bring a `stop` flag. They then never run on the calling thread, which stays free to
    take Ctrl-C and raise the flag.
    """
    workers = min(torch.get_num_threads(), len(items))
    if stop is None and workers <= 1:
        return [job(item) for item in track(items, label)]

    flag = stop_flag() if stop is None else stop
    waiting = iter(range(len(items)))
    claim = threading.Lock()
    results: dict[int, Result] = {}
    reports: SimpleQueue[BaseException | None] = SimpleQueue()

    def work() -> None:
        try:
            while not flag[0]:
                with claim:
                    index = next(waiting, None)
                if index is None:
                    return
                results[index] = job(items[index])
                reports.put(None)
        except BaseException as error:
            reports.put(error)
            flag[0] = True

    lends_a_hand = stop is None and label is None
    threads = [threading.Thread(target=work, daemon=True) for _ in range(workers - lends_a_hand)]
    try:
        for thread in threads:
            thread.start()
        if lends_a_hand:
            work()
        for _ in track(range(len(items)), label):
            if (error := reports.get()) is not None:
                raise error
    except BaseException:
        flag[0] = True
        for thread in threads:
            if thread.is_alive():
                thread.join(timeout=0.5)  # A job inside POT or GUDHI cannot see the flag.
        raise
    return [results[index] for index in range(len(items))]
