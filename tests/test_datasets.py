from itertools import pairwise

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate, stats

import torch_epd as epd


def test_a_torus_has_two_long_loops_that_die_at_its_radii():
    diagrams = epd.datasets.torus_diagrams(2, points=1500, jitter=0, seed=0)
    assert diagrams.dtype == torch.get_default_dtype()
    for bars in diagrams.unbind():
        assert_allclose(bars[(bars[:, 1] - bars[:, 0]).topk(2).indices, 1], [3, 2], atol=0.05)


def test_seeds():
    def first(n, seed):
        return epd.datasets.torus_diagrams(n, points=60, seed=seed).unbind()[0].tolist()

    assert first(1, 0) == first(3, 0) != first(1, 1)


def test_triangle_epd_is_the_papers_integral():
    births, deaths = np.linspace(-0.2, 1.2, 5), np.linspace(0, 2, 6)
    cdf = stats.beta(1, 3).cdf

    def mass(i, j):
        def density(t):
            return 31.5 * t**2 * (cdf(deaths[j + 1] - t) - cdf(deaths[j] - t))

        kinks = [s - shift for s in deaths[j : j + 2] for shift in (0, 1)]
        return integrate.quad(density, *births[i : i + 2].clip(0, 1), points=kinks)[0]

    expected = [[mass(i, j) for j in range(5)] for i in range(4)]
    assert_allclose(epd.datasets.triangle_epd(births, deaths), expected, atol=1e-6)


def test_triangle_diagrams_follow_their_epd():
    edges = np.linspace(0, 1, 5), np.linspace(0, 2, 5)
    points = torch.cat(epd.datasets.triangle_diagrams(50_000, seed=0).unbind()).numpy()
    counts = np.histogram2d(*points.T, bins=edges)[0]
    assert_allclose(counts / 50_000, epd.datasets.triangle_epd(*edges), rtol=0.01, atol=0.005)


def test_orbits_follow_the_map():
    clouds, labels = epd.datasets.orbit_clouds(2, points=4, seed=0)
    assert labels.tolist() == [0, 1, 2, 3, 4] * 2
    for cloud, r in zip(clouds.tolist(), [2.5, 3.5, 4.0, 4.1, 4.3] * 2, strict=True):
        for (x, y), following in pairwise(cloud):
            x = (x + r * y * (1 - y)) % 1
            assert following == pytest.approx([x, (y + r * x * (1 - x)) % 1], abs=1e-5)
