"""Small training steps that any checkout can run.

As a script, this repeats the steps whose pickled names come on standard input.
"""

import pickle
import sys
from collections.abc import Callable

import torch

import torch_epd as epd

CALLS = 200  # In one timing.


def steps() -> dict[str, Callable[[], object]]:
    generator = torch.Generator().manual_seed(0)
    points, targets = torch.rand(2, 8, 20, 2, generator=generator).cumsum(-1)
    learnt = points.clone().requires_grad_()
    loss = epd.OTLoss()

    def quantizing(kernel: str) -> Callable[[], None]:
        quantizer = epd.EPDQuantizer(8, kernel=kernel, seed=0)
        optimizer = epd.CodebookOptimizer(quantizer)

        def step() -> None:
            quantizer(points)
            optimizer.step()

        return step

    return {
        "`OTLoss` with backward": lambda: loss(learnt, targets).backward(),
        "A hard quantizer's forward and step": quantizing("hard"),
        "A Gaussian quantizer's forward and step": quantizing("gaussian"),
    }


def repeat(run: Callable[[], object], calls: int = CALLS) -> None:
    for _ in range(calls):
        run()


if __name__ == "__main__":
    known = steps()
    while sys.stdin.buffer.peek():
        repeat(known[pickle.load(sys.stdin.buffer)])
        print(CALLS, flush=True)
