import math

import pytest
import torch

import torch_epd as epd
from tests.reference import INF


def test_the_empirical_epd_is_the_mean_measure(device):
    weights = torch.tensor([[2.0, 1.0], [4.0, math.nan]], device=device, requires_grad=True)
    points = torch.tensor([[(0, 1), (0, 3)], [(1, 2), (9, 99)]], device=device)
    mean = epd.empirical_epd(epd.DiagramBatch(points, [[True, True], [True, False]], weights))
    assert mean.unbind()[0].tolist() == [[0, 1], [0, 3], [1, 2]]
    assert mean.weights[mean.mask].tolist() == [1, 0.5, 2]
    mean.weights.sum().backward()
    assert weights.grad.tolist() == [[0.5, 0.5], [0.5, 0]]


@pytest.mark.parametrize(("p", "expected"), [(1, 10 / math.sqrt(2)), (2, 14), (INF, math.sqrt(8))])
@pytest.mark.float64
def test_total_persistence(p, expected, device):
    points = torch.tensor([[(0, 2), (5, 1), (0, INF), (0, 9)]], device=device)
    batch = epd.DiagramBatch(points, weights=[[3, 1, 1, 0]])
    assert epd.total_persistence(batch, p).item() == pytest.approx(expected)
    data = torch.rand(2, 3, 2, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: epd.total_persistence(x, p), data)
