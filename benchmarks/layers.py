"""Time each layer on a device, and check its values and gradients against the CPU's."""

import math
from collections.abc import Callable

import torch
from common import header, parser, race, row, tori
from torch import Tensor

import torch_epd as epd

Case = Callable[[], list[Tensor]]
TOLERANCE = 1e-3  # Of the largest entry. In float32, a point on a border may change its cell.


def cases(diagrams: epd.DiagramBatch, start: Tensor, device: torch.device) -> dict[str, Case]:
    batch, start = diagrams.to(device), start.to(device)
    highest = (batch.points[..., 1] - batch.points[..., 0]).topk(40).indices
    few = epd.DiagramBatch(batch.points.take_along_dim(highest[..., None], 1)[:8])

    def differentiated(
        layer: Callable[[epd.DiagramBatch], Tensor], data: epd.DiagramBatch = batch
    ) -> Case:
        def run() -> list[Tensor]:
            points = data.points.detach().requires_grad_()
            output = layer(epd.DiagramBatch(points, data.mask))
            return [output.detach(), *torch.autograd.grad(output.square().sum(), points)]

        return run

    def quantizer(**options: object) -> epd.EPDQuantizer:
        return epd.EPDQuantizer(len(start), init=start, **options)

    def histogram(kernel: str) -> epd.EPDHistogram:
        return epd.EPDHistogram(
            50, ((0, 4), (0, 4)), kernel=kernel, reduction="none", device=device
        )

    def step(p: float) -> Case:
        def run() -> list[Tensor]:
            module = quantizer(p=p)
            optimizer = epd.CodebookOptimizer(module)
            optimizer.observe(batch)
            optimizer.step()
            return [module.codebook]

        return run

    counter, binner = quantizer(), histogram("hard")
    return {
        "quantizer, hard": lambda: [counter(batch)],
        **{
            f"quantizer, {k}, with backward": differentiated(quantizer(kernel=k))
            for k in ("softmin", "gaussian", "laplace")
        },
        **{f"optimizer step, p = {p:g}": step(p) for p in (2, 3, math.inf)},
        "histogram, hard": lambda: [binner(batch)],
        **{
            f"histogram, {k}, with backward": differentiated(histogram(k))
            for k in ("linear", "gaussian")
        },
        "exact loss, with backward": differentiated(lambda x: epd.OTLoss()(x, batch[0])),
        "Sinkhorn loss on 7 × 40 points, with backward": differentiated(
            lambda x: epd.OTLoss(blur=0.05)(x, few[0]), few[1:]
        ),
    }


def measure(name: str, on_cpu: Case, on_device: Case, device: torch.device, quick: bool) -> float:
    def synchronised() -> None:
        on_device()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    pairs = zip(on_cpu(), on_device(), strict=True)
    error = float(torch.stack([(a - b.cpu()).abs().max() / a.abs().max() for a, b in pairs]).max())
    times = race({"cpu": on_cpu, "device": synchronised}, quick, rounds=5)
    row(name, *times.values(), f"{error:.1e}")
    return error


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--device", default="cpu", help="such as cuda")
    options = arguments.parse_args()
    try:
        device = torch.empty(0, device=options.device).device
    except (RuntimeError, AssertionError) as error:
        arguments.exit(2, f"the device {options.device!r} is not available: {error}\n")

    diagrams = tori(32, 2000, options.quick)
    start = epd.EPDQuantizer(64, seed=0).fit(diagrams, batch_size=32, refine=0).codebook
    on_cpu, on_device = (cases(diagrams, start, where) for where in (torch.device("cpu"), device))
    header(
        f"{len(diagrams)} torus diagrams, k = 64, 50 × 50 bins", "cpu", str(device), "relative gap"
    )
    errors = {
        name: measure(name, on_cpu[name], on_device[name], device, options.quick) for name in on_cpu
    }
    if wrong := [name for name, error in errors.items() if not error <= TOLERANCE]:
        raise SystemExit(f"{device} disagrees with the CPU on: {'; '.join(wrong)}")


if __name__ == "__main__":
    main()
