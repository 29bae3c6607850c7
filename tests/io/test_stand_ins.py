"""Numbers that other tools write for an infinite death."""

import math
import warnings

import numpy as np
import pytest
import torch

import torch_epd as epd
from tests.reference import INF
from torch_epd.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PERSEUS = [(1, 3), (40, -1), (70, -1)]


@pytest.mark.parametrize(
    "number", ["1.79769e+308", "1.7976931348623157e308", "3.40282e+38", "3.4028235E38"]
)
def test_the_largest_float_in_a_file_is_infinite(number, tmp_path, capsys):
    (a := tmp_path / "a.txt").write_text(f"0 {number}\n1 2\n")
    (b := tmp_path / "b.txt").write_text("0 7\n1 2\n")
    assert epd.read_diagrams(a).points.tolist() == [[[0, INF], [1, 2]]]
    assert epd.read_diagrams(a, infinity=INF).points[0, 0, 1] == float(number)
    assert main(["distance", str(a), str(b), "--max-death", "10"]) == 0
    assert capsys.readouterr() == ("3.0\n", "")


def test_binary_files_and_superlevel_bars(tmp_path):
    points = np.array(
        [(5, np.finfo(np.float32).min), (0, np.finfo(np.float32).max), (0, 1e30)], np.float32
    )
    np.save(tmp_path / "a.npy", points)
    np.savez(tmp_path / "b.npz", points=points, mask=np.ones(3, bool))
    assert epd.read_diagrams(tmp_path).points[..., 1].tolist() == [[-INF, INF, points[2, 1]]] * 2


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_float_in_an_array_is_warned_of(dtype, sign):
    points = torch.tensor([(0, sign * torch.finfo(dtype).max), (1, 2)], dtype=dtype)
    for use in (
        epd.total_persistence,
        lambda x: epd.DiagramBatch(x[None]),
        lambda x: epd.collate([x]),
    ):
        with pytest.warns(UserWarning, match="infinity=") as caught:
            use(points)
    advised = float(str(caught[0].message).split("infinity=")[1].split()[0])
    assert epd.as_batch(points, infinity=advised).points.tolist() == [[[0, sign * INF], [1, 2]]]
    assert epd.as_batch(points, torch.tensor([False, True])).mask.sum() == 1


@pytest.mark.parametrize("wrap", [list, iter])
def test_fit_warns_too(wrap):
    with pytest.warns(UserWarning, match="infinity=-1"):
        epd.EPDQuantizer(1).fit(wrap([np.array(PERSEUS)]))


def test_perseus(tmp_path, capsys):
    for name in "ab":
        np.savetxt(tmp_path / f"{name}.txt", PERSEUS, "%d")
    for read, data in ((epd.read_diagrams, tmp_path), (epd.as_batch, [PERSEUS] * 2)):
        with pytest.warns(UserWarning, match="infinity=-1") as caught:
            assert read(data).points[0, :, 1].tolist() == [3, -1, -1]
        assert len(caught) == 1
        assert epd.total_persistence(read(data, infinity=-1)).tolist() == [2, 2]
        assert epd.total_persistence(read(data, infinity=INF))[0] == 2 + 41**2 / 2 + 71**2 / 2
    assert epd.as_batch(PERSEUS, infinity=-1, max_death=80).points[0, :, 1].tolist() == [3, 80, 80]
    assert main(["quantize", str(tmp_path), "-k", "1", "--infinity", "-1"]) == 0
    assert np.loadtxt(capsys.readouterr().out.splitlines()[2:]).tolist() == [1, 3, 1]
    with pytest.raises(ValueError, match="infinity"):
        epd.as_batch(PERSEUS, infinity=math.nan)


def test_the_command_line_names_its_flag(tmp_path, capsys):
    np.savetxt(tmp_path / "a.txt", PERSEUS, "%d")
    with warnings.catch_warnings(action="default"):
        assert main(["quantize", str(tmp_path), "-k", "1"]) == 0
    assert "pass --infinity -1, and otherwise --infinity inf" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [[(-3, -1), (0, 2)], [(4, -1), (3, 1)], [(0, INF), (0, 1e30)]])
def test_ordinary_numbers_are_left_in_peace(rows):
    assert epd.as_batch(rows).points.tolist() == [[list(row) for row in rows]]
