"""Text on its way to a terminal."""


def printable(text: str) -> str:
    """File names may hold control characters or undecodable bytes; show those as escapes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
