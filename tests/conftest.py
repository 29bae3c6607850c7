import os

import hypothesis
import pytest
import torch

from torch_epd._core import chunks, paths, progress

os.environ.setdefault("MPLBACKEND", "Agg")
hypothesis.settings.register_profile(
    "quick",
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["compiled", "torch"])
def path(request, monkeypatch):
    """Run the test on the CPU kernels, and again on the code that every other device runs."""
    if request.param == "torch":
        monkeypatch.setattr(paths, "KERNELS_ENABLED", False)
    return request.param


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CPU_CHUNK", 64)
    monkeypatch.setattr(chunks, "ACCELERATOR_CHUNK", 64)


@pytest.fixture(autouse=True)
def _seeded_and_quiet(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 1e9)
    torch.manual_seed(0)
