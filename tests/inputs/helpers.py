import io
import json

import numpy as np
import soundfile

RATE = 8000


def ramp(seconds=4.0, first=0):
    """Each sample tells its own place, and survives 16 bits."""
    return ((first + np.arange(round(seconds * RATE))) % 2**15 / 2**15).astype(np.float32)


def encoded(audio, format="WAV"):
    file = io.BytesIO()
    soundfile.write(file, (audio * 2**15).astype(np.int16), RATE, format=format)
    return file.getvalue()


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        content = encoded(content)
    elif isinstance(content, list):
        content = "\n".join(x if isinstance(x, str) else json.dumps(x) for x in content) + "\n"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def heard(source):
    """The first sample's place, and how many there are."""
    audio = source.open().read()
    return round(float(audio[0, 0]) * 2**15), audio.shape[1]
