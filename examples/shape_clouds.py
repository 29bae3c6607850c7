"""Train a generator of point clouds until their EPD is that of noisy pairs of circles."""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_epd as epd


def two_circles(count: int, size: int) -> Tensor:
    angles = torch.rand(count, size) * 2 * math.pi
    small = torch.arange(size) % 3 == 0
    radii, centres = torch.where(small, 0.5, 1.0), torch.where(small, 2.0, 0.0)
    clouds = torch.stack([radii * angles.cos() + centres, radii * angles.sin()], -1)
    return clouds + 0.02 * torch.randn_like(clouds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--points", type=int, default=90, help="in each cloud")
    parser.add_argument("--out", type=Path, default=Path("out"), help="a folder")
    options = parser.parse_args()

    torch.manual_seed(0)
    target = epd.EPDQuantizer(2).fit(epd.cech_diagrams(two_circles(100, options.points))).measure()
    generator = nn.Sequential(
        nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2 * options.points), nn.Unflatten(1, (-1, 2))
    )
    nn.init.uniform_(generator[2].bias, -1.5, 1.5)
    criterion, optimizer = epd.OTLoss(), torch.optim.Adam(generator.parameters(), lr=0.01)

    def loss_of(noise: Tensor) -> Tensor:
        return criterion(epd.empirical_epd(epd.cech_diagrams(generator(noise))), target)

    figure, held_out = Figure((10, 5), layout="constrained"), torch.randn(32, 4)

    def report(stage: str, position: int) -> None:
        print(f"distance {stage} {loss_of(held_out).item():.4f}")
        ax = figure.add_subplot(1, 2, position, title=stage, aspect="equal")
        ax.scatter(*generator(held_out)[0].detach().T)

    report("before", 1)
    for _ in range(options.steps):
        optimizer.zero_grad()
        loss_of(torch.randn(8, 4)).backward()
        optimizer.step()
    report("after", 2)
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "shape_clouds.png", dpi=100)


if __name__ == "__main__":
    main()
