"""Quantize and bin the EPD of random tori."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import torch_epd as epd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--diagrams", type=int, default=100)
    parser.add_argument("--points", type=int, default=2000, help="in each cloud")
    parser.add_argument("--out", type=Path, default=Path("out"), help="a folder")
    options = parser.parse_args()

    diagrams = epd.datasets.torus_diagrams(options.diagrams, points=options.points, seed=0)
    quantizer = epd.EPDQuantizer(k=3, seed=0).fit(diagrams)
    print(f"{len(diagrams)} torus diagrams, {int(diagrams.mask.sum()):,} points")
    print("   birth    death     mass")
    for (birth, death), mass in zip(quantizer.codebook, quantizer.masses, strict=True):
        print(f"{birth:8.3f} {death:8.3f} {mass:8.2f}")
    print(f"distortion {quantizer.distortion(diagrams):.3f}")

    figure = Figure((10, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    epd.plot.codebook(quantizer, diagrams, ax=left).set_title(
        "Three centroids, their masses and cells"
    )
    histogram = epd.EPDHistogram(50, (left.get_xlim(), left.get_ylim()))
    epd.plot.histogram(histogram, histogram(diagrams), log=True, ax=right)
    right.set(title="The same EPD as a histogram", aspect="equal")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "demo.png", dpi=110)
    print(f"wrote {options.out / 'demo.png'}")


if __name__ == "__main__":
    main()
