"""What was stored in each format version still opens. The files in `stored/` are never remade."""

from pathlib import Path

import pytest
import torch

import torch_epd as epd
from tests.reference import INF

FORMAT_1 = Path(__file__).parent / "stored" / "1"


def test_states():
    # Saved after steps on (0, 4) and (0, 6) and an epoch's end, with (0, 11) gathered.
    states = torch.load(FORMAT_1 / "states.pt", weights_only=True)
    quantizer = epd.EPDQuantizer(1)
    parts = {
        "quantizer": quantizer,
        "optimizer": epd.CodebookOptimizer(quantizer),
        "monitor": epd.callbacks.EPDMonitor(quantizer),
        "histogram": epd.EPDHistogram(2),
    }
    for name, part in parts.items():
        part.load_state_dict(states[name])
    parts["optimizer"].step()
    assert quantizer.codebook.tolist() == [[0, 7]]
    assert parts["monitor"].on_epoch_end()["epd/drift"] == 6
    assert parts["histogram"].compute().tolist() == [[0.5, 1], [0, 0]]


@pytest.mark.parametrize(
    "name", ["plain.txt", *(f"weighted.{x}" for x in ("txt", "csv", "npy", "npz"))]
)
def test_diagrams(name):
    diagram = epd.read_diagrams(FORMAT_1 / name)
    assert diagram.points.tolist() == [[[0.1, 0.3], [1, INF]]]
    assert (
        diagram.weights is None if name == "plain.txt" else diagram.weights.tolist() == [[0.5, 2]]
    )
