"""The EPD of small samples of one large cloud nears its whole diagram as the samples grow."""

import argparse
import math

import torch

import torch_epd as epd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=50_000)
    parser.add_argument("--sizes", type=int, nargs="+", default=[250, 500, 1000, 2000, 4000])
    parser.add_argument("--draws", type=int, default=20)
    options = parser.parse_args()

    torch.manual_seed(0)
    around, across = torch.rand(2, options.points) * 2 * math.pi
    reach = 5 + 2 * across.cos()
    torus = torch.stack([reach * around.cos(), reach * around.sin(), 2 * across.sin()], 1)
    whole = epd.cech_diagrams(torus)
    for size in options.sizes:
        mean = epd.subsampled_epd(torus, size=size, draws=options.draws, filtration="cech")
        print(f"samples of {size:,}: OT_3 {epd.ot_distance(mean, whole, p=3).item():.3f}")

    quantizer = epd.EPDQuantizer(2, p=3).fit(mean)
    print("The torus's two loops die at 2 and at 3. The last EPD's codebook is:")
    for (birth, death), mass in zip(
        quantizer.codebook.tolist(), quantizer.masses.tolist(), strict=True
    ):
        print(f"loop ({birth:.2f}, {death:.2f}) of mass {mass:.2f}")


if __name__ == "__main__":
    main()
