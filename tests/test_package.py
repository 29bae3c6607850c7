"""The package as a whole: its surface, its layers and its install."""

import ast
import inspect
import os
import shutil
from pathlib import Path

import pytest

import torch_epd as epd
import torch_epd.lightning
from tests.processes import ROOT, python

PACKAGE = Path(epd.__file__).parent
PUBLIC_MODULES = [epd, epd.datasets, epd.plot, epd.callbacks, torch_epd.lightning]
LAYERS = [
    {"cli", "plot", "callbacks", "lightning", "_classifier", "__init__", "__main__"},
    {"quantization", "transport", "estimation"},
    {"datasets", "persistence", "io"},
]


def test_imports_point_down_and_no_subject_imports_another():
    def depth(part):
        return next((i for i, layer in enumerate(LAYERS) if part in layer), len(LAYERS))

    edges = set()
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module] if node.module else [name.name for name in node.names]
                edges |= {(parts[0], target.split(".")[0]) for target in targets}
    assert ("quantization", "batch") in edges
    assert [(a, b) for a, b in edges if depth(b) < depth(a) or depth(a) == depth(b) == 1] == []


def test_every_public_name_has_an_example_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in PUBLIC_MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            assert name in manual
            assert inspect.ismodule(value) or ">>>" in value.__doc__, name


def test_importing_loads_nothing_heavy():
    heavy = {"numba", "ot", "gudhi", "matplotlib", "scipy", "lightning", "torch._dynamo", "pandas"}
    assert heavy & set(python("-c", "import sys, torch_epd; print(*sys.modules)").split()) == set()


def test_a_missing_extra_says_what_to_install():
    program = """
import sys
sys.modules["lightning"] = None
import torch_epd
try:
    torch_epd.lightning
except ImportError as error:
    print(error)
"""
    assert "pip install lightning" in python("-c", program)


@pytest.mark.parametrize("has_home", [True, False])
def test_kernels_work_from_a_read_only_install(has_home, tmp_path):
    # A file where a folder is needed stops even root from writing.
    shutil.copytree(PACKAGE, tmp_path / "torch_epd", ignore=shutil.ignore_patterns("__pycache__"))
    for init in (tmp_path / "torch_epd").rglob("__init__.py"):
        (init.parent / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if has_home else home.touch()
    layer = "e.EPDHistogram(1, ((0, 2), (0, 2)))"
    program = f"import torch_epd as e; print(e.__file__, {layer}([(0, 1)]).item())"
    folders = {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache"), "NUMBA_CACHE_DIR": ""}
    location, mass = python("-c", program, cwd=tmp_path, **folders).split()
    assert (os.path.commonpath([location, tmp_path]), mass) == (str(tmp_path), "1.0")
    assert any(tmp_path.rglob("*.nbi")) == has_home
