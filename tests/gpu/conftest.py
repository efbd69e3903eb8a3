import pytest
import torch

from tests.cli.conftest import tfnmf  # noqa: F401
from tests.gpu.standin import standing_in


@pytest.fixture(autouse=True)
def _no_real_card():
    if torch.cuda.device_count() or not torch.backends.cuda.is_built():
        pytest.skip("the stand-in needs a CUDA build of torch, and no real GPU beside it")


@pytest.fixture
def card():
    with standing_in() as cards:
        yield cards
