"""Text on its way to a terminal."""

from typing import TextIO


def printable(text: str, stream: TextIO) -> str:
    """With escapes for control characters, undecodable bytes and what the stream cannot encode."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str, stream: TextIO) -> None:
    print(printable(text, stream), file=stream, flush=True)
