from pathlib import Path

import pytest
from hypothesis import settings

from tests.recordings import write_recordings
from tfnmf.models import MODELS

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings beside the checkout."""
    if not (SHARED / "audio").is_dir():
        pytest.skip("needs the recordings in ../shared, which the project does not ship")
    return SHARED


@pytest.fixture(scope="session")
def recordings(tmp_path_factory):
    """song.flac, music/, notes/<instrument>/ and drums/. Do not write into it."""
    folder = tmp_path_factory.mktemp("recordings")
    write_recordings(folder)
    return folder


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    """A model that a test or a page registers is gone for the next test."""
    monkeypatch.setattr(MODELS, "registered", dict(MODELS.registered))


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")
