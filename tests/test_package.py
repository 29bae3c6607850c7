"""The package as a whole: its surface, its layers and its install."""

import ast
import importlib
import inspect
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

import torch_epd as epd
from tests import surface
from tests.processes import ROOT, python

PACKAGE = Path(epd.__file__).parent
LAYERS = [
    {"__init__", "__main__", "_moved", "cli", "plot", "callbacks", "lightning", "_classifier"},
    {"quantization", "transport", "estimation"},
    {"datasets", "persistence", "io"},
    {"forms"},
    {"batch"},
    {"_core"},
]


def imports():
    """(the importing file, the imported path, a name), with paths as tuples below the package."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("torch_epd") for alias in node.names), path
            if not isinstance(node, ast.ImportFrom):
                continue
            words = tuple(node.module.split(".")) if node.module else ()
            if node.level or words[0] == "torch_epd":
                target = parts[: -node.level] + words if node.level else words[1:]
                yield from ((parts, target, alias.name) for alias in node.names)


def test_imports_point_down_and_no_subject_imports_another():
    depth = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    edges = {(parts[0], (*target, name)[0]) for parts, target, name in imports()}
    assert ("quantization", "batch") in edges
    sideways = [(a, b) for a, b in edges if a != b and depth[a] == depth[b] == 1]
    assert [(a, b) for a, b in edges if depth[b] < depth[a]] + sideways == []


def test_imports_enter_another_package_through_its_init():
    def exports(folder):
        return getattr(importlib.import_module(".".join(["torch_epd", *folder])), "__all__", None)

    crossings = 0
    for parts, target, name in imports():
        # A folder with no `__all__` is no package of its own, but a part of the one around it.
        entered = [
            target[:length]
            for length in range(1, len(target) + 1)
            if target[:length] != parts[:length]
            and PACKAGE.joinpath(*target[:length]).is_dir()
            and exports(target[:length]) is not None
        ]
        if entered:
            crossings += 1
            # `_core.compiling` has its own door, as it imports numba.
            door = entered[-1] if target == ("_core", "compiling") else entered[0]
            assert (target, name in exports(door)) == (door, True), parts
    assert crossings > 100


def test_the_exact_solver_knows_no_tensors():
    paths = list((PACKAGE / "transport" / "_exact" / "solver").rglob("*.py"))
    assert paths
    for path in paths:
        assert not re.search(r"\btorch\b|DiagramBatch", path.read_text(encoding="utf-8")), path


def test_no_file_shadows_the_standard_library():
    assert {path.stem for path in PACKAGE.rglob("*.py")} & sys.stdlib_module_names == set()


def test_every_public_name_has_an_example_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in surface.MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            assert name in manual
            assert inspect.ismodule(value) or ">>>" in value.__doc__, name


@pytest.mark.slow
def test_importing_loads_nothing_heavy():
    heavy = {"numba", "ot", "gudhi", "matplotlib", "scipy", "lightning", "torch._dynamo", "pandas"}
    assert heavy & set(python("-c", "import sys, torch_epd; print(*sys.modules)").split()) == set()


@pytest.mark.slow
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
@pytest.mark.slow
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
