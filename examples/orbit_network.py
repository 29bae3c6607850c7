"""Classify ORBIT5K from its diagrams alone, with a small network on quantizer features."""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from paper import config, data, report
from torch import Tensor, nn

import torch_epd as epd

CLASSES = 5


@dataclass
class Config:
    seed: int
    per_class: int
    points: int
    train_share: float
    seeds: int
    centroids: list[int]
    p: float
    bandwidth: float
    seeding_batch: int
    width: int
    dropout: float
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float


def features(degrees: list[epd.DiagramBatch], cut: int, settings: Config) -> Tensor:
    """Of all diagrams. Codebooks and scales come from the first `cut`, the training part."""
    columns = []
    for radii, k in zip(degrees, settings.centroids, strict=True):
        diagrams = epd.DiagramBatch(radii.points.sqrt(), radii.mask)
        quantizer = epd.EPDQuantizer(k, settings.p, kernel="gaussian", bandwidth=settings.bandwidth)
        quantizer.fit(diagrams[:cut], batch_size=settings.seeding_batch, refine=5, progress=False)
        columns.append((quantizer(diagrams) + 1e-3).sqrt())
    table = torch.cat(columns, 1)
    return (table - table[:cut].mean(0)) / (table[:cut].std(0) + 1e-3)


def train(inputs: Tensor, labels: Tensor, settings: Config) -> nn.Module:
    def block(size: int) -> list[nn.Module]:
        return [nn.Linear(size, settings.width), nn.GELU(), nn.Dropout(settings.dropout)]

    model = nn.Sequential(
        *block(inputs.shape[1]), *block(settings.width), nn.Linear(settings.width, CLASSES)
    )
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=settings.weight_decay)
    steps = settings.epochs * len(range(0, len(inputs), settings.batch_size))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, settings.learning_rate, steps)
    for _ in range(settings.epochs):
        for rows in torch.randperm(len(inputs)).split(settings.batch_size):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
            optimizer.step()
            schedule.step()
    return model.eval()


def atol_accuracy(
    degrees: list[epd.DiagramBatch], labels: Tensor, cut: int, sizes: list[int], seed: int
) -> float:
    """GUDHI's ATOL with as many centres, and a random forest, on the same diagrams."""
    from gudhi.representations import Atol
    from sklearn.cluster import KMeans
    from sklearn.ensemble import RandomForestClassifier

    columns = []
    for batch, k in zip(degrees, sizes, strict=True):
        diagrams = [d[d[:, 1].isfinite()].double().numpy() for d in batch.unbind()]
        # On the validation part, full k-means beat MiniBatchKMeans by over ten points.
        atol = Atol(KMeans(k, random_state=seed, max_iter=50), contrast="laplacian")
        atol.fit(diagrams[:cut])
        columns.append(atol.transform(diagrams))
    table = np.hstack(columns)
    forest = RandomForestClassifier(random_state=seed, n_jobs=-1).fit(table[:cut], labels[:cut])
    return forest.score(table[cut:], labels[cut:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--quick", action="store_true", help="use the small sizes under [quick]")
    parser.add_argument(
        "--validate", action="store_true", help="score on a fifth of the training part"
    )
    parser.add_argument("--atol", action="store_true", help="also run ATOL; needs scikit-learn")
    parser.add_argument("--out", type=Path, default=Path("out"), help="for cached diagrams")
    options = parser.parse_args()
    try:
        settings = config.build(Config, config.read(options.config), options.quick)
    except ValueError as error:
        parser.exit(2, f"{options.config}: {error}\n")

    sizes = options.out / "cache", settings.per_class, settings.points
    (components, labels), (loops, _) = (data.orbits(*sizes, dim, settings.seed) for dim in (0, 1))
    cut = round(settings.train_share * settings.per_class) * CLASSES
    end = len(labels)
    if options.validate:
        end = cut
        cut = end * 4 // 5
    degrees = [components[:end], loops[:end]]
    labels = labels[:end]

    scores: dict[str, list[float]] = {"network": []}
    for seed in range(settings.seeds):
        torch.manual_seed(seed)
        start = time.perf_counter()
        table = features(degrees, cut, settings)
        model = train(table[:cut], labels[:cut], settings)
        is_right = model(table[cut:]).argmax(1) == labels[cut:]
        percent = 100 * is_right.float().mean().item()
        scores["network"].append(percent)
        print(f"seed {seed}: {percent:.1f}% in {time.perf_counter() - start:.0f} s", flush=True)
        if options.atol:
            accuracy = atol_accuracy(degrees, labels, cut, settings.centroids, seed)
            scores.setdefault("ATOL", []).append(100 * accuracy)
    for name, values in scores.items():
        part = "validation" if options.validate else "test"
        print(f"{name} {part} accuracy {report.spread(values, 1)}")


if __name__ == "__main__":
    main()
