"""Text from outside, made safe to show."""

from collections.abc import Sequence


def printable(text: object) -> str:
    """One line, with nothing that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def first_few(labels: Sequence[str]) -> str:
    return ", ".join(map(repr, labels[:20])) + ", ..." * (len(labels) > 20)
