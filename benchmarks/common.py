"""Timing, tables and cached inputs for the benchmarks."""

import argparse
import importlib
import os
import pickle
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import numpy as np
import torch

import torch_epd as epd
from torch_epd._core import using_backend

Result = TypeVar("Result")

HERE = Path(__file__).parent
CACHE = HERE.parent / "out" / "benchmarks"

_accelerators: set[torch.device] = set()  # A timing waits until these are idle.


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="tiny inputs, to see that it runs")
    return result


def device_parser(description: str | None) -> argparse.ArgumentParser:
    result = parser(description)
    result.add_argument("--device", type=_available, default="cpu", help="such as cuda")
    return result


def _available(name: str) -> torch.device:
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"{name!r} is not available: {error}") from None
    if device.type != "cpu":
        _accelerators.add(device)
    return device


def installed(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def race(
    runners: Mapping[str, Callable[[], object]], quick: bool, rounds: int = 9
) -> dict[str, float]:
    """Median milliseconds. The runners take turns, so that a noisy machine slows all alike.

    Callers warm ours up. A runner that takes seconds runs fewer times, and at the least once.
    """
    samples: dict[str, list[float]] = {name: [] for name in runners}
    for turn in range(1 if quick else rounds):
        for name, run in runners.items():
            if turn and sum(samples[name]) > 5:
                continue
            seconds = _seconds(run)
            # Quick ones go again, now that the caches are theirs.
            samples[name].append(_seconds(run) if seconds < 1 and not quick else seconds)
    return {name: 1e3 * statistics.median(values) for name, values in samples.items()}


def _seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    for device in _accelerators:
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


class Checkout:
    """A script of this folder, run on that folder's torch_epd in a process of its own."""

    def __init__(self, folder: Path, script: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, HERE / script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # The one that waits must not spin on the other's cores.
            env=os.environ | {"PYTHONPATH": str(folder.resolve()), "OMP_WAIT_POLICY": "PASSIVE"},
        )

    def run(self, request: object = None) -> float:
        """Send it a pickle, and wait for the number that it answers with."""
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return float(self._process.stdout.readline())


def on_torch_path(run: Callable[[], Result]) -> Callable[[], Result]:
    """`run`, in plain torch, with no kernel of ours."""

    def switched() -> Result:
        with using_backend("torch"):
            return run()

    return switched


def reading(points: torch.Tensor) -> Callable[[], object]:
    """The quickest look at every value, which no method can beat."""
    return points.numpy().max if points.is_cpu else points.max


def row(*cells: object) -> None:
    def show(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"

    print("|", " | ".join(map(show, cells)), "|", flush=True)


def header(*names: str) -> None:
    print(f"\n{torch.get_num_threads()} threads; times in ms\n")
    row(*names)
    row(*["---"] * len(names))


def tori(n: int, points: int, quick: bool) -> epd.DiagramBatch:
    if quick:
        return epd.datasets.torus_diagrams(min(n, 20), points=100, seed=0)
    path = CACHE / f"torus-{n}-{points}.pt"
    if not path.exists():
        diagrams = epd.datasets.torus_diagrams(n, points=points, seed=0)
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save(diagrams, path)
    return torch.load(path, weights_only=True)


def arrays(batch: epd.DiagramBatch) -> list[np.ndarray]:
    """The finite bars, in float64."""
    return [d[d.isfinite().all(1)].double().numpy() for d in batch.unbind()]


def noise(*shape: int) -> torch.Tensor:
    """float64 points with births from gamma(4, 0.25), and lifetimes of exponential mean 0.15."""
    births = torch.distributions.Gamma(4.0, 4.0).sample(shape).double()
    return torch.stack([births, births + torch.empty_like(births).exponential_(1 / 0.15)], -1)
