"""A layer whose gradient comes from a kernel behaves as one of plain torch does."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_epd as epd

TARGET = torch.tensor([[0.1, 0.9], [0.5, 1.2]], dtype=torch.float64)
LAYERS = {
    "exact": lambda x, y: epd.ot_distance(x, y),
    "mmd": lambda x, y: epd.mmd_distance(x, y, bandwidth=0.5),
    "quantizer": lambda x, _: epd.EPDQuantizer(2, init=TARGET, kernel="gaussian")(x),
    "histogram": lambda x, _: epd.EPDHistogram(2, ((0, 1), (0, 2)), kernel="gaussian")(x),
}


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]


@pytest.fixture
def points():
    generator = torch.Generator().manual_seed(0)
    return torch.rand(2, 3, 2, dtype=torch.float64, generator=generator).cumsum(-1).requires_grad_()


def test_batched_gradients_equal_finite_differences(layer, points):
    assert torch.autograd.gradcheck(lambda x: layer(x, TARGET), points, check_batched_grad=True)


def test_the_inputs_may_change_before_backward(layer, points):
    expected = torch.autograd.grad(layer(points, TARGET).sum(), points)
    batch = epd.DiagramBatch(points * 1)
    target = TARGET.clone()
    total = layer(batch, target).sum()
    for tensor in (batch.points, batch.mask, target):
        tensor.detach().zero_()
    torch.testing.assert_close(torch.autograd.grad(total, points), expected)


def test_a_target_may_come_from_inference_mode(layer, points):
    with torch.inference_mode():
        target = TARGET.clone()
    found, expected = (
        torch.autograd.grad(layer(points, y).sum(), points) for y in (target, TARGET)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.slow
def test_saved_tensors_may_be_packed_or_recomputed(layer, points):
    expected = torch.autograd.grad(layer(points, TARGET).sum(), points)
    with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
        packed = layer(points, TARGET)
    recomputed = checkpoint(layer, points, TARGET, use_reentrant=False)
    for values in (packed, recomputed):
        torch.testing.assert_close(torch.autograd.grad(values.sum(), points), expected)
