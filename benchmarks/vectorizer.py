"""`EPDVectorizer` beside GUDHI's `Atol` and `PersistenceImage`, in one pipeline on real diagrams.

Each method gets twelve settings, and cross-validation on the training part picks one. Only that
one meets the test part. docs/scikit-learn.md describes the data.
"""

import math
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import arrays, header, parser, race, row
from gudhi.representations import Atol, DimensionSelector, PersistenceImage
from sklearn.base import BaseEstimator, clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

import torch_epd as epd

WINDOW = 50  # Two seconds of the magnetometer.

Settings = dict[str, BaseEstimator]


class Data(NamedTuple):
    samples: list[list[np.ndarray]]  # Each has equally many diagrams, of finite bars.
    labels: np.ndarray

    def take(self, chosen: np.ndarray) -> "Data":
        return Data([self.samples[i] for i in np.flatnonzero(chosen)], self.labels[chosen])

    def split(self, share: float) -> tuple["Data", "Data"]:
        """The first `share` of each class, and the rest. Neighbours are alike, so none is drawn."""
        first = np.zeros(len(self.labels), bool)
        for label in np.unique(self.labels):
            members = np.flatnonzero(self.labels == label)
            first[members[: round(share * len(members))]] = True
        return self.take(first), self.take(~first)


def as_data(batches: list[epd.DiagramBatch], labels: np.ndarray) -> Data:
    return Data([list(sample) for sample in zip(*map(arrays, batches), strict=True)], labels)


def digits() -> Data:
    """A diagram cannot see which way is up, so the ink is faded towards each side in turn."""
    data = load_digits()
    ramp = np.tile(np.linspace(1 / 8, 1, 8), (8, 1))
    batches = []
    for turns in range(4):
        images = data.images / 16 * np.rot90(ramp, turns)
        for batch in epd.cubical_diagrams(-images, (0, 1)):
            batches.append(epd.as_batch(batch, max_death=0))
    return as_data(batches, data.target)


def activities(path: Path) -> Data:
    """Čech diagrams of windows that do not overlap."""
    table = np.load(path)
    recordings = {label: table[table[:, 3] == label, :3] for label in np.unique(table[:, 3])}
    windows = [x[: len(x) // WINDOW * WINDOW].reshape(-1, WINDOW, 3) for x in recordings.values()]
    labels = np.repeat(list(recordings), [len(x) for x in windows]).astype(int)
    return as_data(list(epd.cech_diagrams(np.concatenate(windows), (0, 1))), labels)


def our_settings(training: Data) -> Settings:
    grid = product((16, 64), ("gaussian", "laplace"), (0.5, 1, 2))
    return {
        f"k = {k}, {kernel}, bandwidth {width}": epd.EPDVectorizer(
            k, kernel=kernel, bandwidth=width, seed=0
        )
        for k, kernel, width in grid
    }


def atol_settings(training: Data) -> Settings:
    grid = product((16, 64), ("gaussian", "laplacian", "indicator"), ("cloud", "iidproba"))
    count = len(training.samples[0])
    return {
        f"k = {k}, {contrast}, {weighting}": side_by_side(
            [Atol(KMeans(k, n_init=1, random_state=0), weighting, contrast) for _ in range(count)]
        )
        for k, contrast, weighting in grid
    }


def image_settings(training: Data) -> Settings:
    """A bandwidth is a share of the longest bar in that place of the training samples."""
    places = zip(*training.samples, strict=True)
    lengths = [np.ptp(np.concatenate(diagrams), axis=1).max() for diagrams in places]
    grid = product((4, 10), (0.1, 0.3, 0.6), (constant, persistence))
    return {
        f"{side} × {side}, bandwidth {share}, {weight.__name__}": side_by_side(
            [PersistenceImage(share * length, weight, [side, side]) for length in lengths]
        )
        for side, share, weight in grid
    }


def constant(point: np.ndarray) -> float:
    return 1.0


def persistence(point: np.ndarray) -> float:
    return point[1]  # The image's axes are birth and persistence.


def side_by_side(methods: list[BaseEstimator]) -> BaseEstimator:
    """GUDHI's methods take one diagram a sample, so each place in a sample gets its own."""
    # A pipeline that ends in `Atol` never counts as fitted, so these end in the identity.
    steps = [(DimensionSelector(i), x, FunctionTransformer()) for i, x in enumerate(methods)]
    return make_union(*(make_pipeline(*x) for x in steps))


METHODS = {
    "`EPDVectorizer`": our_settings,
    "`Atol`": atol_settings,
    "`PersistenceImage`": image_settings,
}


def searched(settings: Settings, training: Data, quick: bool) -> GridSearchCV:
    forest = ExtraTreesClassifier(5 if quick else 100, random_state=0)
    pipeline = Pipeline([("vectorizer", "passthrough"), ("forest", forest)])
    grid = {"vectorizer": list(settings.values())[: 2 if quick else None]}
    search = GridSearchCV(pipeline, grid, cv=3, n_jobs=1 if quick else 2, error_score="raise")
    return search.fit(*training)


def times(vectorizers: Settings, training: Data, quick: bool) -> dict[str, float]:
    """To fit each on the training part, and transform that."""
    runners = {
        name: partial(clone(vectorizer).fit_transform, training.samples)
        for name, vectorizer in vectorizers.items()
    }
    return race(runners, quick, rounds=3)


def accuracy(search: GridSearchCV, test: Data) -> str:
    """In per cent, with its binomial standard error."""
    share = search.score(*test)
    return f"{100 * share:.1f} ± {100 * math.sqrt(share * (1 - share) / len(test.labels)):.1f}"


def compare(title: str, data: Data, quick: bool, scores_test: bool) -> None:
    training, test = data.split(2 / 3)
    if quick:  # From the training part alone, which leaves the test part unseen.
        training, test = training.split(0.2)[0].split(2 / 3)
    settings = {name: make(training) for name, make in METHODS.items()}
    searches = {name: searched(settings[name], training, quick) for name in METHODS}
    chosen = {name: search.best_params_["vectorizer"] for name, search in searches.items()}
    smallest = {name: next(iter(settings[name].values())) for name in METHODS}
    chosen_times = times(chosen, training, quick)
    smallest_times = times(smallest, training, quick)

    points = sum(len(diagram) for sample in training.samples for diagram in sample)
    print(f"\n{len(training.labels):,} training samples of {points:,} points in all,", end=" ")
    print(f"and {len(test.labels):,} test samples")
    header(title, "chosen", "columns", "validation, %", "test, %", "time", "at 16 a diagram")
    for name, search in searches.items():
        row(
            name,
            list(settings[name])[search.best_index_],
            search.best_estimator_["forest"].n_features_in_,
            f"{100 * search.best_score_:.1f}",
            accuracy(search, test) if scores_test else "",
            chosen_times[name],
            smallest_times[name],
        )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--activities", type=Path, help="activities_p1_left_leg.npy, of GUDHI")
    arguments.add_argument("--no-test", action="store_true", help="leave the test part unseen")
    options = arguments.parse_args()
    datasets = {"Digits": digits()}
    if options.activities:
        datasets["Activities"] = activities(options.activities)
    for title, data in datasets.items():
        compare(title, data, options.quick, not options.no_test)


if __name__ == "__main__":
    main()
