"""ORBIT5K by the nearest quantized EPD, with and without the diagonal's cell."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure
from tqdm import tqdm

import torch_epd as epd

from . import data, report

RATES = (2.5, 3.5, 4.0, 4.1, 4.3)


@dataclass
class Config:
    seed: int
    per_class: int
    points: int
    train_share: float
    k_with_diagonal: int
    k_without_diagonal: int


def run(config: Config, cache: Path, figure: Figure) -> str:
    radii, labels = data.orbits(cache, config.per_class, config.points, 1, config.seed)
    cut = round(config.train_share * config.per_class) * len(RATES)
    # The paper does not say which of the two it used; GUDHI's alpha values are the squares.
    scales = {"radii": radii, "squared radii": epd.DiagramBatch(radii.points**2, radii.mask)}
    recipe = {"init": "persistence", "refine": 0}
    models = {
        f"OT_2, k = {config.k_with_diagonal}": {"k": config.k_with_diagonal, **recipe},
        f"W_2, k = {config.k_without_diagonal}": {
            "k": config.k_without_diagonal,
            "diagonal": False,
            **recipe,
        },
        f"defaults, k = {config.k_with_diagonal}": {"k": config.k_with_diagonal},
    }

    figure.set_size_inches(16, 3.6)
    axes = figure.subplots(1, len(RATES))
    for label, ax in enumerate(axes):
        epd.plot.diagrams(radii[labels == label][:100], ax=ax).set_title(f"r = {RATES[label]}")
    rows = []
    for marker, (name, options) in zip("os^", tqdm(models.items(), "classifiers"), strict=True):
        rows.append([name])
        for diagrams in scales.values():
            model = epd.NearestEPDClassifier(seed=config.seed, **options).fit(
                diagrams[:cut], labels[:cut]
            )
            rows[-1].append(f"{model.score(diagrams[cut:], labels[cut:]):.1%}")
            for ax, centroids in zip(axes, model.measures_.unbind(), strict=True):
                if diagrams is radii:
                    ax.scatter(*centroids.T, marker=marker, s=45, label=name, zorder=3)
    axes[0].legend(loc="lower right")
    return report.markdown(["classifier", *scales], rows)
