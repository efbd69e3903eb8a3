import shutil

import pytest


@pytest.fixture(scope="session")
def audio(recordings, tmp_path_factory):
    """A folder as the programs take it: notes/, drums/ and phrases/."""
    folder = shutil.copytree(recordings, tmp_path_factory.mktemp("scripts") / "audio")
    (folder / "phrases").mkdir()
    for name in ("didgeridoo", "jaw_harp", "singing_female", "speech_male"):
        shutil.copy(folder / "music" / "one.flac", folder / "phrases" / f"{name}.flac")
    return folder
