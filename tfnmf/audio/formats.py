"""Telling recordings from the other files in a folder, without decoding them."""

import os
import re

_SUFFIX = re.compile(
    r"\.(wave?|w64|rf64|bwf|flac|og[gav]|opus|spx|mp[234]|m4[abv]|aac|aif[fc]?|au|snd|caf|wv|wma"
    r"|ape|tta|mpc|amr|e?ac3|dts|dsf|sph|voc|mk[av]|web[am]|mov|avi|wmv|flv|3gp|mpe?g)$",
    re.I,
)
_MAGIC = re.compile(
    rb"(RIF[FX]|RF64)....WAVE|FORM....AIF|fLaC|OggS|ID3[\2-\4]|\.snd|caff\0|wvpk|NIST_1A"
    rb"|....ftyp(M4[AB]|isom|mp4|qt|dash)|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75"
    rb"|\xff[\xfb\xfa\xf3\xf2\xf1\xf9\xe3]",
    re.S,
)


def is_audio(path: str | os.PathLike[str]) -> bool:
    """By its extension or, failing that, by its first bytes."""
    return named_like_audio(path) or starts_like_audio(path)


def named_like_audio(path: str | os.PathLike[str]) -> bool:
    return _SUFFIX.search(os.fspath(path)) is not None


def starts_like_audio(path: str | os.PathLike[str]) -> bool:
    # A factor file starts with the length of its header, which can be any bytes.
    if os.fspath(path).endswith(".safetensors") or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return _MAGIC.match(file.read(16)) is not None
    except OSError:
        return False
