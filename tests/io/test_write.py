import os

import gudhi
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_epd as epd
from tests.reference import INF


@pytest.mark.parametrize("suffix", [".txt", ".pers", ".csv", ".tsv", ".npy", ".npz", ""])
@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.floats(allow_nan=False), st.floats(0, 1e4)),
        max_size=5,
    ),
    st.booleans(),
    st.sampled_from([torch.float64, torch.float32, torch.bfloat16]),
)
def test_what_is_written_is_read_back(tmp_path, suffix, rows, with_weights, dtype):
    table = torch.tensor(rows, dtype=torch.float64).reshape(1, -1, 3).to(dtype)
    batch = epd.DiagramBatch(table[..., :2], weights=table[..., 2] if with_weights else None)
    epd.write_diagram(tmp_path / f"d{suffix}", batch)
    back = epd.read_diagrams(tmp_path / f"d{suffix}", infinity=INF)
    assert repr(back.points.tolist()) == repr(batch.points.tolist())
    assert back.weights.tolist() == batch.weights.tolist() if with_weights else back.weights is None


def test_gudhi_reads_plain_text_and_padding_is_left_out(tmp_path):
    batch = epd.as_batch([[(0.1, 0.3), (1, INF)], [(0, 1)] * 3])
    epd.write_diagram(tmp_path / "d.pers", batch[0])
    found = gudhi.read_persistence_intervals_in_dimension(str(tmp_path / "d.pers"))
    assert found.tolist() == [[0.1, 0.3], [1, INF]]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "d.txt"
    path.write_text("0 1\n")
    with pytest.raises(ValueError, match="one diagram, got 2"):
        epd.write_diagram(path, [[], []])
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*d\.txt"):
        epd.write_diagram(path, [(2, 3)])
    assert [file.read_text() for file in tmp_path.iterdir()] == ["0 1\n"]


def test_links_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "target.txt", tmp_path / "link.txt"
    target.touch(0o600)
    link.symlink_to(target)
    epd.write_diagram(link, [(2, 3)])
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, target.read_text()) == (
        0o600,
        "# birth death\n2.0 3.0\n",
    )
