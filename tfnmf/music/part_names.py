"""The names of a score's parts, which become the names of its stems."""

import re
from collections import Counter
from collections.abc import Sequence

from tfnmf.music.notes import as_text

_MAX_LENGTH = 80

# A few letters are too few for a statistical guess at their encoding. But a wrong encoding does
# not turn them into the word for an instrument or a voice, so such a word settles it.
_RUSSIAN = (
    "скрипк|альт|виолонч|бас|флейт|гобой|кларнет|фагот|труба|валторн|тромбон|саксофон|гитар|"
    "фортеп|пиани|рояль|орган|баян|ударн|барабан|голос|вокал|сопрано|тенор|мелоди|рука|партия"
)
_TELLING_WORDS = {
    "cp932": "[ぁ-ヶー]{2}|旋律|伴奏|右手|左手|太鼓|尺八|三味線|弦楽|ﾋﾟｱﾉ|ｷﾞﾀｰ|ﾍﾞｰｽ|ﾄﾞﾗﾑ|ﾒﾛﾃﾞｨ",
    "gb18030": "钢琴|提琴|风琴|竖琴|簧管|[长短竹]笛|[小长圆大]号|吉他|贝[司斯]|萨克斯|二胡|琵琶|"
    "古筝|弦乐|打击|架子鼓|旋律|伴奏|人声|[右左]手|[高中低]音|音轨",
    "cp950": "鋼琴|提琴|風琴|豎琴|簧管|[長短竹]笛|[小長圓大]號|吉他|貝[司斯]|薩克斯|二胡|琵琶|"
    "古箏|弦樂|打擊|旋律|伴奏|人聲|[右左]手|[高中低]音|音軌",
    "cp949": "피아노|바이올린|비올라|첼로|플루트|클라리넷|트럼펫|기타|베이스|드럼|멜로디|보컬|반주",
    "cp1251": _RUSSIAN,
    "koi8-r": _RUSSIAN,
}
# Western text has an accent or a sign here and there. Read so, other scripts have little else.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž\xa0‘’“”„«»–—…´·°ºª©®™¿¡]|[^\0-\x7f\xa0]{3}|(?<!\S)[À-ÿ]{2}(?![A-Za-z])"
)

_TEMPO = (
    "grave|largo|larghetto|lento|adagi(o|etto)|andant(e|ino)|moderato|allegr(o|etto)|vivace|vivo|"
    "prest(o|issimo)|maestoso|sostenuto|con (moto|brio)|tempo|langsam|lebhaft|schnell|mä(ß|ss)ig|"
    "lent|modéré|vif|slowly|moderately"
)
_HEADING = re.compile(
    rf"^(\w{{1,4}}[.:] ?)?((un )?poco |molto |sehr |très |assez )?({_TEMPO})\b"
    r"|©|^\(c\)|\(c\) ?\d{4}|copyright|rights reserved|\w@\w+\.\w|https?:|www\."
    r"|^by |\b(\w+ed|written|made|music|words|lyrics|midi|arr|seq|arrangement|sequence)\.? by\b"
    r"|^(arr|seq)\. |\b(op|opus|bwv|kv|hob)\b\.? ?\d|^untitled\b",
    re.IGNORECASE,
)


def decode_names(names: Sequence[bytes], western: bool = False) -> list[str]:
    """The names in one MIDI file, which does not say its encoding. Empty where that stays unknown.

    western: whatever is not UTF-8 is in Windows' Western code page.
    """
    legacy = [name for name in names if _decode(name, "utf-8") is None]
    encoding = None if western else _encoding_of(legacy)
    texts = []
    for name in names:
        text = _decode(name, "utf-8") or (encoding and _decode(name, encoding))
        if not text:
            text = name.decode("cp1252", errors="replace")
            text = text if western or not _NOT_WESTERN.search(text) else ""
        texts.append(tidy_name(text))
    return texts


def _encoding_of(names: Sequence[bytes]) -> str | None:
    for encoding, words in _TELLING_WORDS.items():
        if any(re.search(words, (_decode(name, encoding) or "").lower()) for name in names):
            return encoding
    return None


def _decode(name: bytes, encoding: str) -> str | None:
    try:
        return name.decode(encoding)
    except UnicodeDecodeError:
        return None


def tidy_name(text: str) -> str:
    return " ".join(as_text(text).split())[:_MAX_LENGTH]


def is_heading(name: str) -> bool:
    """Whether it is a tempo, a credit or a work's title, and so says nothing of who plays."""
    return _HEADING.search(name) is not None


def number_equal_names(names: Sequence[str]) -> list[str]:
    """Violin, Violin → Violin 1, Violin 2."""
    counts = Counter(name.casefold() for name in names)
    taken, numbered = set(counts), []
    for name in names:
        if counts[name.casefold()] > 1:
            options = (f"{name} {number}" for number in range(1, len(names) + 2))
            name = next(option for option in options if option.casefold() not in taken)
            taken.add(name.casefold())
        numbered.append(name)
    return numbered
