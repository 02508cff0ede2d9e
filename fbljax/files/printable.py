"""Text from a user or a file, made safe to show."""


def printable(line: str) -> str:
    """With control characters spelled out: a terminal would obey them, and SVG cannot hold them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
