import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import torch_epd as epd
from tests import reference
from tests.reference import INF


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("diagonal", [True, False])
def test_drawn_cells_hold_their_points(diagonal, ax):
    centroids = np.array([(0.5, 2.0), (1.5, 2.5), (2.0, 4.5), (3.0, 1.0)])
    points = np.random.default_rng(0).random((500, 2)) * 5
    epd.plot.codebook(epd.EPDQuantizer(4, init=centroids, diagonal=diagonal), points, ax=ax)
    labels = reference.cells(points, centroids, diagonal)
    inside = [Path(patch.get_xy()).contains_points(points).tolist() for patch in ax.patches]
    assert inside == [(labels == j).tolist() for j in range(4)]


def test_a_sample_of_many_points_keeps_the_highest(ax, monkeypatch):
    monkeypatch.setattr(epd.plot, "_MOST_POINTS", 10)
    epd.plot.diagrams(([(0, death), (0, INF)] for death in range(1, 600)), ax=ax)
    deaths = sorted(ax.collections[0].get_offsets()[:, 1])
    assert len(deaths) <= 10
    assert deaths[-5:] == [595, 596, 597, 598, 599]


def test_a_matching_shows_moves_to_and_from_the_diagonal(ax):
    epd.plot.matching([(0, 8), (3, 4)], [(1, 8), (9, 11)], ax=ax)
    segments = sorted(segment.tolist() for segment in ax.collections[0].get_segments())
    assert segments == [[[0, 8], [1, 8]], [[3, 4], [3.5, 3.5]], [[10, 10], [9, 11]]]
    assert not epd.plot.matching([], [], ax=Figure().subplots()).collections[0].get_segments()


def test_a_histogram_has_births_along_x(ax):
    layer = epd.EPDHistogram((2, 3), ((0, 2), (0, 6)))
    layer.update([(1.5, 5)])
    epd.plot.histogram(layer, log=True, ax=ax)
    assert ax.collections[0].get_array().tolist() == [[0, 0], [0, 0], [0, 1]]
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 2), (0, 6))


@pytest.mark.parametrize("log", [False, True])
def test_a_difference_is_centred_on_zero_and_marked_where_bands_are_apart(log):
    layer, difference = epd.EPDHistogram(2, ((0, 2), (0, 4))), np.array([[3, -1], [0.5, 0]])
    bands = (difference - 0.3, difference + 0.3), (np.full((2, 2), -0.3), np.full((2, 2), 0.3))
    mesh, marks = epd.plot.histogram(layer, difference, log=log, bands=bands).collections
    assert (mesh.norm(0), mesh.norm.vmin) == (pytest.approx(0.5), -3)
    assert marks.get_offsets().tolist() == [[0.5, 1], [0.5, 3]]
