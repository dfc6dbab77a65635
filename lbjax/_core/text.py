"""Text from outside, made safe to show."""


def printable(text: object) -> str:
    """One line, with nothing that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))
