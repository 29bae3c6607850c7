import io
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader

import torch_epd as epd
from tests.reference import INF, lattice_diagrams

ROWS = [[[0.0, 1.0], [2.0, 5.0]], [], [[1.0, INF]]]


def rows(batch):
    return [diagram.tolist() for diagram in batch.unbind()]


@given(st.lists(lattice_diagrams, min_size=1, max_size=5))
def test_unbind_returns_what_went_in(diagrams):
    assert rows(epd.as_batch(diagrams)) == [diagram.tolist() for diagram in diagrams]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (0, ROWS[:1]),
        (-1, ROWS[2:]),
        (np.int64(1), ROWS[1:2]),
        (torch.tensor(2), ROWS[2:]),
        (slice(1, None), ROWS[1:]),
        ([2, 0], [ROWS[2], ROWS[0]]),
        (torch.tensor([True, False, True]), ROWS[::2]),
        (slice(0), []),
    ],
)
def test_indexing_gives_batches(index, expected, device):
    assert rows(epd.as_batch(ROWS, device=device)[index]) == expected


def test_iteration_ends():
    assert [rows(one)[0] for one in epd.as_batch(ROWS)] == ROWS


def test_to_casts_points_and_weights_but_not_the_mask():
    batch = epd.DiagramBatch(torch.rand(2, 3, 2), weights=torch.rand(2, 3)).to(torch.float64)
    assert [leaf.dtype for leaf in pytree.tree_leaves(batch)] == [
        torch.double,
        torch.bool,
        torch.double,
    ]
    assert {leaf.device.type for leaf in pytree.tree_leaves(batch.to("meta"))} == {"meta"}
    with pytest.raises(ValueError, match="floating"):
        batch.to(torch.long)


def test_pin_memory_reaches_every_tensor(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor.to("meta"))
    batch = epd.DiagramBatch(torch.rand(2, 3, 2), weights=torch.rand(2, 3)).pin_memory()
    assert [leaf.is_meta for leaf in pytree.tree_leaves(batch)] == [True] * 3


def test_pickles_saves_and_maps():
    batch = epd.as_batch(ROWS)
    file = io.BytesIO()
    torch.save(batch, file)
    file.seek(0)
    assert (
        rows(torch.load(file, weights_only=True)) == rows(pickle.loads(pickle.dumps(batch))) == ROWS
    )
    assert pytree.tree_map(lambda leaf: leaf.ndim, batch).points == 3


@pytest.mark.parametrize("nothing", [[], [[]], np.empty(0), np.empty((1, 0)), torch.empty(0, 2)])
def test_shapes_of_nothing_are_an_empty_diagram(nothing):
    assert rows(epd.as_batch(nothing)) == [[]]
    assert rows(epd.as_batch([nothing, [(1, 2)]])) == [[], [[1, 2]]]


def test_dtypes():
    assert epd.as_batch([[1, 4]]).dtype == torch.get_default_dtype()
    assert rows(epd.as_batch([[2**24 + 1, 2**40 + 1]])) == [[[2**24 + 1, 2**40 + 1]]]
    assert rows(epd.as_batch([(0.1, 0.3)])) == [[[0.1, 0.3]]]
    assert epd.as_batch([torch.rand(2, 2), np.ones((1, 2))]).dtype == torch.float64
    assert epd.as_batch([torch.rand(2, 2).half(), []]).dtype == torch.float16


def test_awkward_arrays():
    array = np.array([[0.0, 1.0], [2.0, 5.0]])
    frozen = np.broadcast_to(array, (1, 2, 2))
    for form in (array.astype(">f8"), np.asfortranarray(array), frozen, array.astype(object)):
        assert rows(epd.as_batch(form)) == [array.tolist()]
    assert rows(epd.as_batch(array[::-1])) == [array[::-1].tolist()]
    assert rows(epd.as_batch(np.ma.masked_greater(array, 4))) == [[[0, 1]]]


def test_gradients_survive():
    first, second = torch.rand(3, 2, requires_grad=True), torch.rand(2, requires_grad=True)
    batch = epd.as_batch([first, [second], [(second[0], INF)]], max_death=9)
    (batch.points * batch.mask[..., None]).sum().backward()
    assert first.grad.tolist() == [[1, 1]] * 3
    assert second.grad.tolist() == [2, 1]


def test_max_death_caps_only_infinite_bars():
    capped = epd.as_batch([(0, INF), (1, 9), (7, INF), (8, -INF)], max_death=5)
    assert rows(capped) == [[[0, 5], [1, 9], [7, 7], [8, 5]]]


def test_masks():
    points = torch.tensor([[[1.0, 3.0], [math.nan, 99.0]]])
    mask = torch.tensor([[True, False]])
    for batch in (
        epd.as_batch(points, mask),
        epd.as_batch((points, mask)),
        epd.as_batch(points[0], mask[0]),
    ):
        assert rows(batch) == [[[1, 3]]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: epd.as_batch([[(0, 1)], [(0, 1), (math.nan, 2)]]), "diagram 1, row 1.*NaN"),
        (
            lambda: epd.DiagramBatch(torch.rand(2, 2, 2), weights=[[1, 1], [-1, 1]]),
            "diagram 1, row 0.*-1",
        ),
        (lambda: epd.DiagramBatch(torch.rand(1, 1, 2), weights=[[INF]]), "not finite"),
        (lambda: epd.DiagramBatch(torch.rand(3, 2)), r"\(B, N, 2\), got \(3, 2\)"),
        (lambda: epd.DiagramBatch(torch.rand(1, 3, 2), torch.ones(1, 2).bool()), r"mask.*\(1, 3\)"),
        (lambda: epd.DiagramBatch(torch.rand(1, 1, 2), torch.rand(1, 1)), "boolean"),
        (lambda: epd.as_batch(torch.rand(2, 7)), r"shape \(2, 7\)"),
        (lambda: epd.as_batch(torch.rand(2, 2, 2, 2)), "flatten"),
        (lambda: epd.as_batch([(0, 1), (1, 2, 3)]), "row 1"),
        (lambda: epd.as_batch([(0, 1), (1, "x")]), "real numbers"),
        (lambda: epd.as_batch((1, 3)), "list of"),
        (lambda: epd.as_batch(None), "NoneType"),
        (lambda: epd.as_batch([(0, 1), (0, 1e5)], dtype=torch.half), "row 1.*too large"),
        (lambda: epd.as_batch("diagram.txt"), "read_diagrams"),
        (lambda: epd.as_batch([(0, INF)], max_death=math.nan), "max_death"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_collate_pads_inside_tuples_and_dicts():
    samples = [
        {"pair": (torch.tensor(row).reshape(-1, 2), label), "image": torch.ones(3, 3), "name": "x"}
        for label, row in enumerate(ROWS)
    ]
    batch = next(iter(DataLoader(samples, batch_size=3, collate_fn=epd.collate)))
    assert rows(batch["pair"][0]) == ROWS
    assert batch["pair"][1].tolist() == [0, 1, 2]
    assert batch["image"].shape == (3, 3, 3)
    assert batch["name"] == ["x"] * 3


def test_collate_takes_batches_and_lists_as_samples():
    weighted = epd.DiagramBatch([[[0, 1]], [[0, 2]]], weights=[[2], [3]])
    assert next(iter(DataLoader(weighted, 2, collate_fn=epd.collate))).weights.tolist() == [
        [2],
        [3],
    ]
    assert rows(epd.collate(ROWS)) == rows(next(iter(DataLoader(epd.as_batch(ROWS), 3)))) == ROWS
