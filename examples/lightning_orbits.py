"""Classify orbits in Lightning while the codebook moves. See it with `tensorboard --logdir out`."""

import argparse
import math

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, StackDataset

import torch_epd as epd
from torch_epd.lightning import CodebookStep, EPDMonitor


class Classifier(lightning.LightningModule):
    def __init__(self, k: int = 32) -> None:
        super().__init__()
        self.quantizer = epd.EPDQuantizer(k, p=math.inf, kernel="gaussian")
        self.head = nn.Sequential(nn.BatchNorm1d(k), nn.Linear(k, 64), nn.GELU(), nn.Linear(64, 5))

    def training_step(self, batch: tuple[epd.DiagramBatch, Tensor]) -> Tensor:
        diagrams, labels = batch
        loss = nn.functional.cross_entropy(self.head(self.quantizer(diagrams).log1p()), labels)
        self.log("loss", loss, on_step=False, on_epoch=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.head.parameters(), lr=0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orbits", type=int, default=100, help="in each class")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--out", default="out", help="a folder")
    options = parser.parse_args()
    try:
        logger = TensorBoardLogger(options.out, name="lightning_orbits")
    except ModuleNotFoundError:
        parser.exit(2, "this example needs TensorBoard: pip install '.[lightning,tensorboard]'\n")

    lightning.seed_everything(0)
    clouds, labels = epd.datasets.orbit_clouds(options.orbits)
    data = StackDataset(epd.cech_diagrams(clouds), labels)
    trainer = lightning.Trainer(
        max_epochs=options.epochs,
        logger=logger,
        callbacks=[CodebookStep(reseed_after=20), EPDMonitor("quantizer")],
        log_every_n_steps=1,
    )
    trainer.fit(Classifier(), DataLoader(data, 25, shuffle=True, collate_fn=epd.collate))
    for name in ("loss", "epd/distortion"):
        print(f"{name} {trainer.callback_metrics[name]:.4f}")


if __name__ == "__main__":
    main()
