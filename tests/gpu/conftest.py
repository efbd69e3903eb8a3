import pytest

from tests.cli.conftest import tfnmf  # noqa: F401
from tests.gpu.standin import needs_no_gpu, standing_in


@pytest.fixture(autouse=True)
def _no_real_card():
    if needs_no_gpu.args[0]:
        pytest.skip(needs_no_gpu.kwargs["reason"])


@pytest.fixture
def card():
    with standing_in() as cards:
        yield cards
