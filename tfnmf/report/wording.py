"""Lists, counts, numbers and durations, as the page words them."""

from collections.abc import Sequence


def join_words(words: Sequence[str], most: int = 6) -> str:
    """As in "a, b and c", or "a, b and 7 more"."""
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_number(value: float) -> str:
    """Five digits, without an exponent at the sizes that costs usually have."""
    return f"{value:,.0f}" if 1e4 <= value < 1e9 else f"{value:,.5g}"


def format_duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.3g} s"
