"""An autoencoder of digits whose codes are held to the shape of its inputs."""

import argparse
import time

import torch
from paper import report
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_epd as epd

LATENT = 8
BATCH = 128
WEIGHT = 0.002
COLUMNS = ["squared error", "ms a step", "OT_2, degree 0", "OT_2, degree 1"]


def unit_scale(cloud: Tensor) -> Tensor:
    return cloud / torch.pdist(cloud).mean()


class Shape(nn.Module):
    """The EPD of a batch. Two clouds under one seed have the same rows sampled."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def forward(self, cloud: Tensor, seed: int) -> epd.DiagramBatch:
        return epd.subsampled_epd(unit_scale(cloud), self.dim, size=32, draws=8, seed=seed)


def train(images: Tensor, weight: float, epochs: int) -> tuple[nn.Module, nn.Module, float]:
    """The encoder, the decoder, and the milliseconds that a step took."""
    encoder = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, LATENT))
    decoder = nn.Sequential(nn.Linear(LATENT, 128), nn.GELU(), nn.Linear(128, 64))
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 3e-3)
    of_codes, of_inputs = ([Shape(dim) for dim in (0, 1)] for _ in range(2))
    criterion = epd.MMDLoss(bandwidth=0.1, root=False)
    seconds = []
    monitor = epd.callbacks.EPDMonitor(of_codes[1], k=4, watch="output")
    for _ in range(epochs):
        for rows in torch.randperm(len(images))[: len(images) // BATCH * BATCH].split(BATCH):
            start = time.perf_counter()
            batch = images[rows]
            seed = len(seconds)
            codes = encoder(batch)
            loss = nn.functional.mse_loss(decoder(codes), batch)
            for mine, theirs in zip(of_codes, of_inputs, strict=True) if weight else ():
                loss = loss + weight * criterion(mine(codes, seed), theirs(batch, seed))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            seconds.append(time.perf_counter() - start)
            monitor.on_batch_end()
        scalars = monitor.on_epoch_end()
    if "epd/drift" in scalars:
        print(
            f"the EPD of the codes' loops drifted by {scalars['epd/drift']:.4f} in the last epoch"
        )
    return encoder, decoder, 1e3 * torch.tensor(seconds).median().item()


@torch.no_grad()
def evaluate(encoder: nn.Module, decoder: nn.Module, step: float, images: Tensor) -> list[float]:
    codes = encoder(images)
    diagrams = (epd.rips_diagrams(unit_scale(cloud), (0, 1)) for cloud in (images, codes))
    distances = [epd.ot_distance(*pair).item() for pair in zip(*diagrams, strict=True)]
    return [nn.functional.mse_loss(decoder(codes), images).item(), step, *distances]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--weight", type=float, default=WEIGHT, help="of the topological term")
    parser.add_argument("--validate", action="store_true", help="leave the held-out images alone")
    options = parser.parse_args()

    images = torch.from_numpy(load_digits().data).float() / 16
    images = images[torch.randperm(len(images), generator=torch.Generator().manual_seed(0))]
    training, held_out = (
        (images[900:], images[450:900]) if options.validate else (images[450:], images[:450])
    )
    lines = []
    for name, weight in (("without the term", 0.0), ("with the term", options.weight)):
        results = []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            results.append(evaluate(*train(training, weight, options.epochs), held_out))
        spreads, means = torch.std_mean(torch.tensor(results), 0, correction=0)
        lines.append([name, *(f"{m:#.3g} ± {s:.1g}" for m, s in zip(means, spreads, strict=True))])
    print(report.markdown(["", *COLUMNS], lines))


if __name__ == "__main__":
    main()
