"""Train a small U-Net with cross-entropy alone and with `CubicalOTLoss` beside it, and compare.

For each seed, the arms share their first steps, and then see the same patches.
"""

import argparse
import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from paper import config
from segment import data, report
from segment.scores import scores
from segment.unet import UNet
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import tqdm

import torch_epd as epd


@dataclass
class Config:
    images: str
    labels: str
    foreground: str
    shrink: int
    held_out_share: float
    seeds: int
    widths: list[int]
    patch: int
    batch_size: int
    learning_rate: float
    shared_steps: int
    own_steps: int
    weight: float
    p: float
    match: str
    scored_patch: int


def train(
    network: UNet,
    samples: list[data.Sample],
    steps: range,
    weight: float,
    seed: int,
    settings: Config,
) -> None:
    """Those steps of one schedule, in which the rate falls to 0."""
    topology = epd.CubicalOTLoss(p=settings.p, border=1, match=settings.match)
    random = np.random.default_rng([seed, steps.start])
    optimizer = torch.optim.Adam(network.parameters())
    device = network.head.weight.device
    network.train()
    for step in steps:
        left = 1 - step / (settings.shared_steps + settings.own_steps)
        optimizer.param_groups[0]["lr"] = settings.learning_rate * left
        batch = data.patches(samples, settings.batch_size, settings.patch, random)
        labels = batch.label.to(device)
        logits = network(batch.image.to(device))
        loss = binary_cross_entropy_with_logits(logits, labels)
        if weight:
            loss = loss + weight * topology(logits.sigmoid(), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


@torch.no_grad()
def predict(network: UNet, samples: list[data.Sample]) -> list[np.ndarray]:
    device = network.head.weight.device
    network.eval()
    return [(network(x.image[None].to(device))[0, 0] > 0).cpu().numpy() for x in samples]


def run_arms(
    training: list[data.Sample],
    scored: list[data.Sample],
    weights: list[float],
    seed: int,
    settings: Config,
    device: str,
) -> dict[float, list[np.ndarray]]:
    """Each weight's predictions."""
    torch.manual_seed(seed)
    shared = UNet(len(training[0].image), settings.widths).to(device)
    train(shared, training, range(settings.shared_steps), 0, seed, settings)
    own_steps = range(settings.shared_steps, settings.shared_steps + settings.own_steps)
    predictions = {}
    for weight in weights:
        network = copy.deepcopy(shared)
        train(network, training, own_steps, weight, seed, settings)
        predictions[weight] = predict(network, scored)
    return predictions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="such as configs/segmentation.toml")
    parser.add_argument("folder", type=Path, help="it holds the folders of images and of labels")
    parser.add_argument(
        "--validate",
        nargs="+",
        type=float,
        metavar="WEIGHT",
        help="score these weights on the validation range, and leave the test range alone",
    )
    parser.add_argument("--match", choices=["value", "place"], help="in place of the config's")
    parser.add_argument("--quick", action="store_true", help="use the small sizes under [quick]")
    parser.add_argument("--device", default="cpu", help="such as cuda")
    parser.add_argument("--out", type=Path, default=Path("out"), help="for the picture")
    options = parser.parse_args()
    try:
        settings = config.build(Config, config.read(options.config), options.quick)
        settings.match = options.match or settings.match
        epd.CubicalOTLoss(p=settings.p, match=settings.match)  # Refused now, not after training.
        folders = options.folder / settings.images, options.folder / settings.labels
        samples = data.read(*folders, settings.foreground, settings.shrink)
        training, validation, test = data.split(samples, settings.held_out_share)
    except ValueError as error:
        parser.error(str(error))

    scored = validation if options.validate else test
    weights = [0, *(options.validate or [settings.weight])]
    runs = [
        run_arms(training, scored, weights, seed, settings, options.device)
        for seed in tqdm(range(settings.seeds), "seeds", delay=2)
    ]
    labels = [sample.label[0].bool().numpy() for sample in scored]

    def mean_scores(masks: list[np.ndarray]) -> np.ndarray:
        pairs = zip(masks, labels, strict=True)
        return np.mean([scores(*pair, settings.scored_patch) for pair in pairs], 0)

    part = "validation" if options.validate else "test"
    print(
        f"{len(training)} training and {len(scored)} {part} images; ± is the seeds' standard error"
    )
    report.print_table({x: np.array([mean_scores(run[x]) for run in runs]) for x in weights})
    path = options.out / "segmentation.png"
    report.draw_mended(scored, runs[0][0], runs[0][weights[-1]], settings.scored_patch, path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
