import pytest

from tests.recordings import write_recordings


def _loads_torchaudio():
    try:
        import torchaudio  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


needs_torchaudio = pytest.mark.skipif(
    not _loads_torchaudio(), reason="needs a torchaudio that matches this torch"
)


@pytest.fixture(scope="session")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    write_recordings(folder)
    return folder
