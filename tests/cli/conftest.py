from types import SimpleNamespace

import pytest

from tests.corpus.helpers import corpus, write
from tfnmf.cli import main


@pytest.fixture
def tfnmf(tmp_path, monkeypatch, capsys):
    """Calls the command line in a folder that holds song.wav and music/."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "song.wav", 1, channels=2)
    corpus(tmp_path / "music", 3)

    def call(*words, status=0):
        returned = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return SimpleNamespace(out=printed.out, err=printed.err)

    return call
