"""Quantize the EPD of each activity in recordings of a magnetometer on a person's left leg.

The data are Daily and Sports Activities, from the UC Irvine Machine Learning Repository
(CC BY 4.0), by way of GUDHI's data repository.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torch_epd as epd

NAMES = {9: "walking", 13: "stepper", 14: "cross training", 18: "jumping"}


def load(path: Path | None) -> np.ndarray:
    """Rows of three coordinates and a label."""
    if path is None:
        from gudhi.datasets.remote import fetch_daily_activities

        return fetch_daily_activities()
    return np.load(path / "activities_p1_left_leg.npy" if path.is_dir() else path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="a file or its folder; else download")
    parser.add_argument("-k", type=int, default=3)
    parser.add_argument(
        "--window", type=int, default=250, help="samples; the sensor takes 25 a second"
    )
    parser.add_argument("--stride", type=int, default=50)
    parser.add_argument("--out", type=Path, default=Path("out"), help="a folder")
    options = parser.parse_args()
    try:
        data = torch.from_numpy(load(options.data))
    except OSError as error:
        parser.exit(2, f"cannot get the recordings ({error}); pass the path of a copy\n")

    labels = data[:, 3].unique().int().tolist()
    figure = Figure((4 * len(labels), 4.2), layout="constrained")
    for label, ax in zip(labels, figure.subplots(1, len(labels), squeeze=False)[0], strict=True):
        windows = data[data[:, 3] == label, :3].unfold(0, options.window, options.stride).mT
        diagrams = epd.cech_diagrams(windows)
        quantizer = epd.EPDQuantizer(options.k, seed=0).fit(diagrams)
        name = NAMES.get(label, f"activity {label}")
        print(f"{name}: {len(diagrams)} windows, distortion {quantizer.distortion(diagrams):.4f}")
        for (birth, death), mass in zip(quantizer.codebook, quantizer.masses, strict=True):
            print(f"  ({birth:.4f}, {death:.4f})  mass {mass:.2f}")
        epd.plot.codebook(quantizer, diagrams, ax=ax).set_title(name)
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "activities.png", dpi=100)
    print(f"wrote {options.out / 'activities.png'}")


if __name__ == "__main__":
    main()
