"""A recording's tags, such as its title and artist, and those that its stems get."""

import re
from collections.abc import Mapping

# These describe one encoding of the audio, so they would be wrong for a stem.
_TECHNICAL = re.compile(
    r"encod|itun|replaygain|r128_|mp3gain|acoustid|id3v2_priv|_statistics|number_of_|waveformat"
    r"|(major_brand|minor_version|compatible_brands|creation_time|handler_name|vendor_id|bps"
    r"|duration|length|tlen|tsiz|tflt|gapless_playback|cuesheet|coding_history|md5)$",
    re.I,
)
# Other spellings of the names that FFmpeg translates for every container.
_COMMON = re.compile(
    r"(title|artist|album|album_artist|track|disc|date|genre|composer|copyright|comment|lyrics)"
    r"(-\w{3})?",
    re.I,
)
_YEAR = ("year", "wm/year")


def clean_tags(raw: Mapping[str, str]) -> dict[str, str]:
    """The tags that describe the music, with the common names in lower case."""
    tags: dict[str, str] = {}
    for name, value in raw.items():
        name, value = _as_unicode(name), _as_unicode(value).strip()
        if common := _COMMON.fullmatch("date" if name.lower() in _YEAR else name):
            name = common[1].lower()
        if value and not _TECHNICAL.match(re.sub(r"^comment-|-\w{3}$", "", name)):
            tags.setdefault(name, value)
    return tags


def stem_tags(tags: Mapping[str, str], recording: str, stem: str) -> dict[str, str]:
    """With the stem's name added to the title, or to the recording's name if it has no title."""
    return {**tags, "title": _as_unicode(f"{tags.get('title', recording)} ({stem})")}


def _as_unicode(text: str) -> str:
    """Bytes that are not UTF-8 arrive as surrogates. Old taggers mostly wrote Windows-1252."""
    raw = text.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
