"""A whole step, forward and backward: from data to diagrams in degree 1, to OT_2 from a target.

Every contender must give our loss. Those that are not installed are left out.
"""

from collections.abc import Callable
from functools import partial

import gudhi
import numpy as np
import torch
from common import header, installed, parser, race, row
from gudhi.wasserstein import wasserstein_distance
from torch import Tensor

import torch_epd as epd

Loss = Callable[[Tensor], Tensor]


def to_target(diagrams: list[Tensor], target: Tensor) -> Tensor:
    options = {"order": 2, "internal_p": 2, "enable_autodiff": True, "keep_essential_parts": False}
    return torch.stack([wasserstein_distance(x, target, **options) for x in diagrams]).mean()


def cloud_losses(target: Tensor) -> dict[str, Loss]:
    # torch-topological's distance is in the maximum norm, and its coefficients are modulo 2.
    ours = epd.OTLoss(internal_p=torch.inf)
    losses = {"ours": lambda x: ours(epd.rips_diagrams(x, field=2), target)}
    if topological := installed("torch_topological.nn"):
        rips = topological.VietorisRipsComplex(dim=1)
        distance = topological.WassersteinDistance(q=2)
        goal = [topological.PersistenceInformation(None, target, 1)]
        losses["torch-topological"] = lambda x: torch.stack(
            [distance(each[1:], goal) for each in rips(x)]
        ).mean()
    return losses


def image_losses(target: Tensor) -> dict[str, Loss]:
    def by_gudhi(image: Tensor) -> Tensor:
        cubes = gudhi.CubicalComplex(top_dimensional_cells=image.detach().numpy().T)
        cubes.compute_persistence()
        return image.flatten()[cubes.cofaces_of_persistence_pairs()[0][1].astype(np.int64)]

    def by_cripser(image: Tensor) -> Tensor:
        bars = cripser.compute_ph_torch(image, maxdim=1, filtration="T")
        return bars[bars[:, 0] == 1, 1:3].float()

    ours = epd.OTLoss()
    losses = {
        "ours": lambda x: ours(epd.cubical_diagrams(x, 1), target),
        "GUDHI": lambda x: to_target([by_gudhi(image) for image in x], target),
    }
    if cripser := installed("cripser"):
        losses["cripser"] = lambda x: to_target([by_cripser(image) for image in x], target)
    return losses


def measure(title: str, data: Tensor, losses: dict[str, Loss], quick: bool) -> None:
    def step(loss_of: Loss) -> float:
        loss = loss_of(data.detach().requires_grad_())
        loss.backward()
        return loss.item()

    values = [step(loss) for loss in losses.values()]
    np.testing.assert_allclose(values, values[0], rtol=1e-4)
    times = race({name: partial(step, loss) for name, loss in losses.items()}, quick, rounds=15)
    peers = [time for name, time in times.items() if name != "ours"]
    header("Input", *times, "best peer / ours")
    row(title, *times.values(), min(peers) / times["ours"] if peers else "")


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    torch.manual_seed(0)
    clouds, images = torch.randn(3 if quick else 33, 128, 3), torch.rand(3 if quick else 33, 28, 28)
    target = epd.rips_diagrams(clouds[0]).points[0]
    measure("32 clouds of 128 points in 3-D", clouds[1:], cloud_losses(target), quick)
    target = epd.cubical_diagrams(images[0], 1).points[0]
    measure("32 images of 28 × 28", images[1:], image_losses(target), quick)


if __name__ == "__main__":
    main()
