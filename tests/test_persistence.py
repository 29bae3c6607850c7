import math

import gudhi
import numpy as np
import pytest
import ripser
import torch
from numpy.testing import assert_allclose

import torch_epd as epd
from tests.reference import INF


def ordered(bars):
    bars = np.asarray(bars.numpy(force=True) if torch.is_tensor(bars) else bars).reshape(-1, 2)
    bars = bars[bars[:, 1] - bars[:, 0] > 1e-6]
    return bars[np.lexsort(bars.round(5).T)]


def clouds():
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.arange(3.0)] * 3), -1).reshape(-1, 3)
    repeated = rng.random((12, 2))[rng.integers(12, size=20)]
    return [rng.random((40, 2)), rng.random((50, 3)), grid, repeated, rng.random((1, 2))]


@pytest.mark.parametrize("dim", [0, 1, 2])
@pytest.mark.parametrize("grad", [False, True])
def test_cech_values_are_roots_of_alpha_values(dim, grad, device):
    inputs = [torch.tensor(cloud, device=device, requires_grad=grad) for cloud in clouds()]
    for found, cloud in zip(epd.cech_diagrams(inputs, dim).unbind(), clouds(), strict=True):
        tree = gudhi.AlphaComplex(points=cloud).create_simplex_tree()
        tree.compute_persistence(persistence_dim_max=True)
        assert_allclose(
            ordered(found), ordered(tree.persistence_intervals_in_dimension(dim) ** 0.5)
        )


@pytest.mark.parametrize("dim", [0, 1, 2])
@pytest.mark.parametrize("limit", [INF, 0.3, 1.0])
@pytest.mark.filterwarnings("ignore:The input")
def test_rips_equals_ripser(dim, limit):
    diagrams = epd.rips_diagrams(clouds(), dim, max_edge_length=limit)
    for found, cloud in zip(diagrams.unbind(), clouds(), strict=True):
        expected = ripser.ripser(cloud, maxdim=dim, thresh=limit)["dgms"][dim]
        assert_allclose(ordered(found), ordered(expected), rtol=1e-6)


@pytest.mark.parametrize("dim", [0, 1, 2])
def test_cubical_equals_gudhi(dim, device):
    rng = np.random.default_rng(0)
    images = [
        rng.random((6, 9)),
        rng.random((5, 6, 7)),
        rng.integers(4, size=(8, 5)),
        rng.random(9),
    ]
    diagrams = epd.cubical_diagrams([torch.tensor(x, device=device) for x in images], dim)
    for found, image in zip(diagrams.unbind(), images, strict=True):
        cubes = gudhi.CubicalComplex(top_dimensional_cells=image)
        cubes.compute_persistence()
        assert_allclose(ordered(found), ordered(cubes.persistence_intervals_in_dimension(dim)))


@pytest.mark.parametrize(
    ("function", "shape", "dim"),
    [
        (epd.cech_diagrams, (2, 12, 2), 0),
        (epd.cech_diagrams, (2, 12, 2), 1),
        (epd.cech_diagrams, (1, 30, 3), 1),
        (epd.cech_diagrams, (1, 40, 3), 2),
        (epd.rips_diagrams, (2, 12, 2), 0),
        (epd.rips_diagrams, (1, 25, 2), 1),
        (epd.cubical_diagrams, (2, 4, 5), 0),
        (epd.cubical_diagrams, (1, 7, 8), 1),
    ],
)
def test_gradients_match_finite_differences(function, shape, dim, device):
    def summary(data):
        bars = torch.cat(function(data, dim).unbind())
        assert len(bars)
        return (torch.where(bars.isinf(), 0, bars) ** 2).sum(0)

    data = torch.rand(shape, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(summary, data, eps=1e-7)


@pytest.mark.parametrize("function", [epd.cech_diagrams, epd.rips_diagrams])
@pytest.mark.parametrize("dim", [0, 1, 2])
def test_gradients_on_a_grid_obey_scaling(function, dim):
    # Values are homogeneous of degree one, so whatever the ties, <gradient, cloud> is the value.
    cloud = torch.tensor(clouds()[2], requires_grad=True)
    bars = function(cloud, dim).points
    total = bars[bars.isfinite()].sum()
    total.backward()
    assert (cloud.grad * cloud).sum().item() == pytest.approx(total.item())


def test_dtypes_and_single_inputs():
    triangle = [(0, 0), (2, 0), (1, math.sqrt(3))]
    assert_allclose(epd.cech_diagrams(triangle).points, [[[1, 2 / math.sqrt(3)]]])
    assert epd.cech_diagrams(torch.tensor(triangle).half()).dtype == torch.float32
    assert [len(d) for d in epd.rips_diagrams([np.empty((0, 2)), triangle], 0).unbind()] == [0, 3]


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: epd.cech_diagrams([np.ones((2, 2)), [(0, 1), (math.nan, 0)]]), "cloud 1, row 1"),
        (lambda: epd.rips_diagrams(torch.rand(2, 3, 4, 5)), r"\(n, d\)"),
        (lambda: epd.cech_diagrams(torch.rand(5, 2), -1), "dim"),
        (lambda: epd.rips_diagrams(torch.rand(5, 2), max_edge_length=-1), "max_edge_length"),
        (lambda: epd.cubical_diagrams([[0, math.nan]]), r"NaN at \(0, 1\)"),
        (lambda: epd.cubical_diagrams(torch.empty(0, 3)), "no pixels"),
    ],
)
def test_bad_input(act, message):
    with pytest.raises(ValueError, match=message):
        act()
