import pytest

from tests.recordings import write_recordings


@pytest.fixture(scope="session")
def recordings(tmp_path_factory):
    """notes/<instrument>/ and drums/. Do not write into it."""
    folder = tmp_path_factory.mktemp("recordings")
    write_recordings(folder)
    return folder
