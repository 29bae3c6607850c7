import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import torch_epd as epd
from tests import reference
from tests.reference import random_diagrams
from torch_epd.lightning import CodebookStep, EPDMonitor

pytestmark = pytest.mark.filterwarnings("ignore", "error:.*ambiguous collection")

START = np.array([[0.5, 2.0], [2.0, 3.5]])
DIAGRAMS = random_diagrams(20)


class Model(lightning.LightningModule):
    def __init__(self, init=START, stop_at=None):
        super().__init__()
        torch.manual_seed(0)
        self.quantizer = epd.EPDQuantizer(
            2, init=init, kernel="gaussian", seed=0, dtype=torch.float64
        )
        self.head = torch.nn.Linear(2, 1).double()
        self.stop_at = stop_at

    def training_step(self, batch, index):
        if (self.current_epoch, index) == self.stop_at:
            raise InterruptedError
        loss = self.head(self.quantizer(batch)).square().mean()
        self.log("loss", loss, on_epoch=True)
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.head.parameters(), 0.01)


def fit(model, callbacks=(), epochs=1, checkpoint=None, logger=False, **options):
    trainer = lightning.Trainer(
        max_epochs=epochs,
        callbacks=list(callbacks),
        logger=logger,
        accelerator="cpu",
        enable_checkpointing=any(isinstance(c, ModelCheckpoint) for c in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(model, DataLoader(DIAGRAMS, 4, collate_fn=epd.collate), ckpt_path=checkpoint)
    return trainer


def test_steps_follow_gradient_accumulation():
    model = Model()
    fit(model, [CodebookStep()], accumulate_grad_batches=2)
    assert_allclose(
        model.quantizer.codebook, reference.algorithm_1(DIAGRAMS, START, 2, 8), atol=1e-9
    )


def test_the_optimizer_can_be_lightnings_own():
    class Alone(Model):
        def configure_optimizers(self):
            return epd.CodebookOptimizer(self.quantizer)

    model = Alone()
    fit(model)
    assert_allclose(
        model.quantizer.codebook, reference.algorithm_1(DIAGRAMS, START, 2, 4), atol=1e-9
    )


def test_a_stopped_and_resumed_fit_ends_as_the_unbroken_one(tmp_path):
    def callbacks():
        return [CodebookStep(reseed_after=3), EPDMonitor("quantizer")]

    unbroken, resumed = Model("spread"), Model("spread")
    expected = fit(unbroken, callbacks(), 3).callback_metrics
    saver = ModelCheckpoint(tmp_path)
    with pytest.raises(InterruptedError):
        fit(Model("spread", stop_at=(2, 3)), [*callbacks(), saver], 3)
    assert (
        "torch_epd.CodebookStep()"
        in torch.load(saver.best_model_path, weights_only=True)["callbacks"]
    )
    metrics = fit(resumed, callbacks(), 3, saver.best_model_path).callback_metrics
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(metrics, expected, rtol=0, atol=0)
    assert metrics["epd/drift"] > 0


def test_scalars_and_pictures_reach_tensorboard(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    fit(Model(), [EPDMonitor("quantizer")], 2, logger=logger)
    events = EventAccumulator(logger.log_dir).Reload()
    values = [event.value for event in events.Scalars("epd/distortion")]
    assert values == pytest.approx([reference.distortion(DIAGRAMS, START, 2)] * 2)
    assert len(events.Images("epd/codebook")) == 2


def test_a_wrong_name_is_an_error():
    with pytest.raises(ValueError, match="no layer named 'quantiser'"):
        fit(Model(), [EPDMonitor("quantiser")])
