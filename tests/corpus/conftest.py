import pytest

from tests.corpus.helpers import corpus


@pytest.fixture
def music(tmp_path):
    return corpus(tmp_path / "music", 6)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
