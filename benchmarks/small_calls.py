"""Calls so small that overhead is most of their time. `topp` is left out if it is not installed.

With `--against FOLDER`, this checkout and that one take turns at the training steps.
"""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import HERE, Checkout, header, installed, noise, parser, race, row
from small_steps import CALLS, repeat, steps

import torch_epd as epd


def pairs(quick: bool) -> dict[str, np.ndarray]:
    clouds = torch.randn(2, 100, 3, dtype=torch.float64)
    loops = [bars[:20] for bars in epd.rips_diagrams(clouds).unbind()]
    found = {
        "20 points, uniform": torch.rand(2, 20, 2, dtype=torch.float64).cumsum(-1),
        "20 loops of a Rips diagram": loops,
        "20 points of noise": noise(2, 20),
        "100 points of noise": noise(2, 100),
    }
    chosen = list(found.items())[: 1 if quick else None]
    return {name: [x.numpy() for x in pair] for name, pair in chosen}


def one_pair(quick: bool) -> None:
    topp = installed("topp")
    calls = 1 if quick else CALLS
    header("OT_2 of one pair of arrays", "ours", "topp", "topp / ours", "topp, prepared")
    for name, (a, b) in pairs(quick).items():
        runners = {"ours": partial(epd.ot_distance, a, b)}
        value = runners["ours"]().item()
        if topp:
            distance = partial(topp.wasserstein_distance, order=2, internal_p=2)
            runners["topp"] = partial(distance, a, b)
            runners["prepared"] = partial(distance, *map(topp.prepare_diagram, (a, b)))
            np.testing.assert_allclose(value, runners["topp"](), rtol=1e-9)
        times = race({key: partial(repeat, run, calls) for key, run in runners.items()}, quick, 25)
        ours, *peers = (time / calls for time in times.values())
        row(name, ours, *([peers[0], peers[0] / ours, peers[1]] if peers else [""] * 3))


def training(other: Path | None, quick: bool) -> None:
    header("Eight diagrams of 20 points", "ours", *(["other", "ours / other"] if other else []))
    if other is None:
        calls = 1 if quick else CALLS
        for name, step in steps().items():
            step()
            row(name, race({"ours": partial(repeat, step, calls)}, quick)["ours"] / calls)
        return
    checkouts = [Checkout(folder, "small_steps.py") for folder in (HERE.parent, other)]
    for name in steps():
        for checkout in checkouts:
            checkout.run(name)
        runners = {str(i): partial(checkout.run, name) for i, checkout in enumerate(checkouts)}
        ours, theirs = race(runners, quick).values()
        row(name, ours / CALLS, theirs / CALLS, ours / theirs)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", type=Path, metavar="FOLDER")
    options = arguments.parse_args()
    torch.manual_seed(0)
    one_pair(options.quick)
    training(options.against, options.quick)


if __name__ == "__main__":
    main()
