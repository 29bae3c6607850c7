"""torch's own training tools, in one process."""

import copy
import io
import pickle
import warnings

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from numpy.testing import assert_allclose
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.checkpoint import checkpoint

import torch_epd as epd


def diagram(*deaths):
    return torch.tensor([[[0.0, death] for death in deaths]])


def by_parameters(student):
    def update():
        for own, theirs in zip(teacher.parameters(), student.parameters(), strict=True):
            own.data.lerp_(theirs.data, 0.5)

    teacher = copy.deepcopy(student)
    return teacher, update


def by_state_dict(student):
    def update():
        for own, theirs in zip(
            teacher.state_dict().values(), student.state_dict().values(), strict=True
        ):
            own.copy_(0.5 * own + 0.5 * theirs)

    teacher = copy.deepcopy(student)
    return teacher, update


def by_torch(use_buffers):
    def build(student):
        average = AveragedModel(
            student, multi_avg_fn=get_ema_multi_avg_fn(0.5), use_buffers=use_buffers
        )
        average.update_parameters(student)
        return average.module, lambda: average.update_parameters(student)

    return build


@pytest.mark.parametrize("average", [by_parameters, by_state_dict, by_torch(False), by_torch(True)])
def test_a_teacher_copied_before_seeding_averages_no_placeholder(average):
    student = epd.EPDQuantizer(2, init="persistence", kernel="laplace")
    optimizer, (teacher, update) = epd.CodebookOptimizer(student), average(student)
    for deaths in ([10], [10, 90], [16, 90]):  # The second centroid is seeded late.
        student(diagram(*deaths))
        optimizer.step()
        update()
    # The student's first centroid was at 10, 10 and 12, and those weigh 1, 2 and 4.
    expected = [(0, 78 / 7), (0, 90)]
    assert_allclose(
        teacher.eval()(diagram(20)),
        epd.EPDQuantizer(2, init=expected, kernel="laplace")(diagram(20)),
        rtol=1e-6,
    )
    assert_allclose(teacher.codebook, expected, rtol=1e-6)
    assert (teacher.seeded.dtype, teacher.seeded.tolist()) == (torch.bool, [True, True])
    assert teacher.masses[0].item() == pytest.approx(1)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_gathers_once(reentrant):
    quantizer = epd.EPDQuantizer(1, init=[(0, 5)], kernel="gaussian")
    optimizer = epd.CodebookOptimizer(quantizer, split=True)
    monitor = epd.callbacks.EPDMonitor(quantizer)
    points = torch.cat([diagram(4), diagram(8)]).requires_grad_()
    checkpoint(lambda x: quantizer(x).square(), points, use_reentrant=reentrant).sum().backward()
    optimizer.step()
    monitor.on_batch_end()
    assert quantizer.codebook.tolist() == [[0, 4]]
    assert monitor.state_dict()["summary"]["count"] == 2


def test_an_optimizer_alone_steps_under_a_grad_scaler():
    quantizer, scaler = epd.EPDQuantizer(1, init=[(0, 5)]), torch.amp.GradScaler("cpu")
    optimizer = epd.CodebookOptimizer(quantizer)
    for death in (4, 8):
        scaler.scale(nn.Linear(1, 1)(quantizer(diagram(death))).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    assert (quantizer.codebook.tolist(), quantizer.codebook.grad) == ([[0, 6]], None)
    assert optimizer.param_groups[0]["params"] == [quantizer.codebook]


def test_accelerate_with_a_scaler_and_accumulation(request):
    request.addfinalizer(lambda: AcceleratorState._reset_state(reset_partial_state=True))
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    accelerator.scaler = torch.amp.GradScaler("cpu")  # It makes one only for a GPU.
    quantizer = epd.EPDQuantizer(1, init=[(0, 5)])
    model, optimizer = accelerator.prepare(
        nn.Sequential(quantizer, nn.Linear(1, 1)), epd.CodebookOptimizer(quantizer)
    )
    for deaths in ([4], [4, 7], [8], [8]):
        with accelerator.accumulate(model):
            accelerator.backward(model(diagram(*deaths)).sum())
            optimizer.step()
            optimizer.zero_grad()
    assert quantizer.codebook.tolist() == [[0, 6.5]]


def test_copies_of_a_watched_model_carry_no_monitor():
    model = nn.Sequential(epd.EPDQuantizer(1, init=[(0, 5)]))
    monitor, file = epd.callbacks.EPDMonitor(model[0], log_scalar=lambda *_: None), io.BytesIO()
    torch.save(model, file)
    for twin in (copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        size = len(pickle.dumps(twin))
        twin(diagram(*range(1, 1000)))
        assert len(pickle.dumps(twin)) < size + 100
    model(diagram(4))
    twin, twins_monitor = copy.deepcopy((model, monitor))
    twin(diagram(4, 5, 6))
    assert [x.on_epoch_end()["epd/mass/0"] for x in (monitor, twins_monitor)] == [1, 2]


def test_an_optimizer_that_never_steps_warns_once_and_loses_nothing():
    quantizer = epd.EPDQuantizer(1, init=[(0, 5)])
    optimizer = epd.CodebookOptimizer(quantizer)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for index in range(1000):
            quantizer(diagram(4 if index < 500 else 8))
    assert ["has not stepped" in str(x.message) for x in caught] == [True]
    optimizer.step()
    assert quantizer.codebook.tolist() == [[0, 6]]
