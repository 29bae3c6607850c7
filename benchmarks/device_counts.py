"""What each job would ask of an accelerator, counted on a simulated one. These are not timings."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from common import noise, parser, row
from second_device import DEVICE, SecondDevice

import torch_epd as epd


def diagrams(count: int, length: int) -> epd.DiagramBatch:
    return epd.DiagramBatch(torch.rand(count, length, 2).cumsum(-1)).to(DEVICE)


def jobs(shrink: int) -> Iterator[tuple[str, Callable[[], object]]]:
    batch = diagrams(32, 500 // shrink)
    many = diagrams(1000 // shrink, 200)
    each = diagrams(256 // shrink, 500)
    start = epd.EPDQuantizer(16, seed=0, device=DEVICE).fit(batch).codebook
    yield "Hard forward, 32 × 500 points", partial(epd.EPDQuantizer(16, init=start), batch)
    for p in (2, 3, math.inf):
        optimizer = epd.CodebookOptimizer(epd.EPDQuantizer(16, p, init=start))
        optimizer.observe(batch)
        yield f"A step at p = {p:g}, on the same", optimizer.step
    yield (
        "`fit`, 1,000 × 200 points",
        partial(epd.EPDQuantizer(16, seed=0, device=DEVICE).fit, many),
    )
    yield "`quantize_each`, 256 × 500 points", partial(epd.quantize_each, each, 16, seed=0)
    for kernel in ("hard", "linear", "gaussian"):
        layer = epd.EPDHistogram(50, ((0, 1), (0, 2)), kernel=kernel, device=DEVICE)
        yield f"Histogram, {kernel}, 32 × 500 points", partial(layer, batch)
    a, b = ((scale * noise(32, 100 // shrink)).float().to(DEVICE) for scale in (1, 1.1))
    for blur in (0.05, 0.01):
        yield (
            f"Sinkhorn, 32 × 100 points, blur {blur}",
            partial(epd.sinkhorn_divergence, a, b, blur=blur),
        )


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    torch.manual_seed(0)
    row("Job, in float32 with k = 16", "ops", "host reads", "MB written", "float64's share")
    row(*["---"] * 5)
    with SecondDevice() as counts:
        for name, job in jobs(50 if quick else 1):
            counts.clear()
            job()
            row(
                name,
                f"{counts.ops:,}",
                counts.reads,
                counts.bytes / 1e6,
                f"{counts.wide_share:.1%}",
            )


if __name__ == "__main__":
    main()
