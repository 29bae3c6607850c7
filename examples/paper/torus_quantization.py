"""A torus's EPD by the paper's four methods and by ours, scored by R_{k,2} and R_{k,inf}."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import torch_epd as epd

from . import data, report

SCORES = {"R_{k,2}": 2.0, "R_{k,inf}": math.inf}


@dataclass
class Config:
    seed: int
    points: int
    diagrams: int
    runs: int
    ks: list[int]
    batch_size: int
    subsample: int


def weighted_codebook(diagrams: epd.DiagramBatch, start: Tensor, subsample: int) -> Tensor:
    """Zieliński et al.: k-means on points drawn with a weight that rises with persistence."""
    points = torch.cat(diagrams.unbind())
    lengths = points[:, 1] - points[:, 0]
    low, high = lengths.quantile(0.05), lengths.quantile(0.95)
    weights = ((lengths - low) / (high - low)).clamp(0, 1)
    sample = points[torch.multinomial(weights, min(subsample, int(weights.count_nonzero())))]
    return epd.EPDQuantizer(len(start), diagonal=False, init=start).fit(sample, refine=300).codebook


def codebooks(diagrams: epd.DiagramBatch, k: int, config: Config) -> dict[str, Tensor]:
    first = diagrams[0].unbind()[0]
    start = first[(first[:, 1] - first[:, 0]).topk(k).indices]

    def online(p: float, diagonal: bool) -> Tensor:
        quantizer = epd.EPDQuantizer(k, p, diagonal=diagonal, init=start)
        return quantizer.fit(diagrams, batch_size=config.batch_size, refine=0).codebook

    return {
        "OT_2": online(2, True),
        "OT_inf": online(math.inf, True),
        "W_2": online(2, False),
        "weighted codebook": weighted_codebook(diagrams, start, config.subsample),
        "defaults, p = 2": epd.EPDQuantizer(k).fit(diagrams).codebook,
        "defaults, p = inf": epd.EPDQuantizer(k, math.inf).fit(diagrams).codebook,
    }


def run(config: Config, cache: Path, figure: Figure) -> str:
    torch.manual_seed(config.seed)
    everything = data.tori(cache, config.runs * config.diagrams, config.points, True, config.seed)
    scores: dict[tuple[str, str], np.ndarray] = {}
    for run_index in tqdm(range(config.runs), "runs"):
        diagrams = everything[run_index * config.diagrams :][: config.diagrams]
        for index, k in enumerate(config.ks):
            for method, codebook in codebooks(diagrams, k, config).items():
                # Every method is scored with the diagonal's cell, whether it used one or not.
                judge = epd.EPDQuantizer(k, init=codebook)
                for score, p in SCORES.items():
                    table = scores.setdefault(
                        (score, method), np.empty((len(config.ks), config.runs))
                    )
                    table[index, run_index] = judge.distortion(diagrams, p)

    figure.set_size_inches(14, 4.5)
    picture, *panels = figure.subplots(1, 3)
    epd.plot.diagrams(diagrams, ax=picture).set_title("codebooks at k = 2")
    for marker, (method, codebook) in zip(
        "os^vDx", codebooks(diagrams, 2, config).items(), strict=True
    ):
        picture.scatter(*codebook.T, marker=marker, s=70, alpha=0.8, label=method, zorder=3)
    picture.legend(loc="lower right")
    for (score, _), table in scores.items():
        ax = panels[list(SCORES).index(score)]
        ax.errorbar(config.ks, table.mean(1), table.std(1), marker="o", markersize=4, capsize=3)
        ax.set(title=score, xlabel="k", xticks=config.ks)
    ordered = sorted(scores.items(), key=lambda item: item[0][0])
    rows = [[*key, *(report.spread(runs, 2) for runs in table)] for key, table in ordered]
    return report.markdown(["score", "method", *(f"k = {k}" for k in config.ks)], rows)
