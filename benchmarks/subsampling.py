"""The time of subsampled EPDs and of the statistics, and the test on real proteins."""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import header, parser, race, row, tori
from gudhi.sklearn.rips_persistence import RipsPersistence
from scipy.spatial.distance import squareform

import torch_epd as epd


def subsampling(quick: bool) -> None:
    cloud, draws = torch.randn(1000 if quick else 10**6, 3), 10 if quick else 1000

    def ours(size: int) -> None:
        mean = epd.subsampled_epd(cloud.detach().requires_grad_(), size=size, draws=draws)
        epd.total_persistence(mean).backward()

    def gudhi(jobs: int) -> None:
        samples = cloud.numpy()[np.random.default_rng(0).integers(len(cloud), size=(draws, 64))]
        RipsPersistence(1, n_jobs=jobs).fit_transform(samples)

    ours(64)
    runners = {"ours": partial(ours, 64), "closed": partial(ours, 4)}
    times = race(runners | {str(n): partial(gudhi, n) for n in (1, torch.get_num_threads())}, quick)
    peer = min(times[key] for key in times.keys() - runners.keys())
    header(
        "1,000 draws from a million points", "ours, with backward", "GUDHI's Ripser", "GUDHI / ours"
    )
    row("64 points", times["ours"], peer, peer / times["ours"])
    row("4 points, in closed form", times["closed"], "", "")


def statistics(quick: bool) -> None:
    full = tori(1000, 2000, quick)
    tenth = epd.DiagramBatch(full.points[:, ::10], full.mask[:, ::10])
    jobs = {
        "`two_sample_test`, 500 against 500": lambda x: epd.stats.two_sample_test(
            x[::2], x[1::2], progress=False
        ),
        "`select_bandwidth`": partial(epd.stats.select_bandwidth, progress=False),
    }
    header("1,000 torus diagrams", "a tenth of their points", "all 2 million", "ratio")
    for name, job in jobs.items():
        job(tenth[:4])
        times = race({"tenth": partial(job, tenth), "all": partial(job, full)}, quick, rounds=1)
        row(name, *times.values(), times["all"] / times["tenth"])


def proteins(path: Path) -> None:
    data = np.load(path)
    diagrams = epd.rips_diagrams([squareform(x) for x in data["distances"]], metric="precomputed")
    closed = torch.from_numpy(data["closed"]).bool()
    header("Closed against open proteins, bandwidth", "p, in 3,432ths")
    for bandwidth in (0.003, 0.01, 0.03, 0.1, None):
        result = epd.stats.two_sample_test(diagrams[closed], diagrams[~closed], bandwidth=bandwidth)
        row(bandwidth or "combined", round(3432 * result.pvalue))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--proteins", type=Path, help="an .npz of condensed `distances`, and `closed`"
    )
    options = arguments.parse_args()
    torch.manual_seed(0)
    subsampling(options.quick)
    statistics(options.quick)
    if options.proteins:
        proteins(options.proteins)


if __name__ == "__main__":
    main()
