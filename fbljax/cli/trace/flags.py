"""Turn the flags that say how to read a trace into the arguments of `read_trace`."""

from contextlib import suppress
from typing import Any

from fbljax.cli.options import ChannelFlags
from fbljax.files.paths import expanded


def parse_reading(flags: ChannelFlags) -> dict[str, Any]:
    named = {"column": flags.column, "unit": flags.unit, "member": flags.member}
    return named | {"missing": _missing(flags.missing or []), "where": _where(flags.where or [])}


def _missing(texts: list[str]) -> list[str] | None:
    codes = [code.strip() for text in texts for code in text.split(",")]
    if not all(codes):
        raise ValueError(f"--missing {','.join(texts)!r} has an empty code: give codes such as 0 or -125,128")
    return [code for code in codes if code.lower() != "none"] if codes else None


def _where(texts: list[str]) -> dict[str, list[str]]:
    """Values of one column are alternatives. A value with commas is also tried as a whole."""
    where: dict[str, list[str]] = {}
    for text in texts:
        name, sign, values = text.partition("=")
        if not (sign and name.strip()) or name.rstrip().endswith(("<", ">", "!")):
            raise ValueError(
                f"--where {text!r} is not understood: write NAME=VALUE, as in rnti=1, or cell=7,9 for either "
                "of two values"
            )
        values = values.removeprefix("=")
        pieces = [piece.strip() for piece in values.split(",")]
        if len(pieces) > 1 and any("=" in piece for piece in pieces):
            raise ValueError(f"--where {text!r} names several columns: give --where once for each")
        whole = [values] * (len(pieces) > 1 and any(map(str.isalpha, values)))
        where.setdefault(name.strip(), []).extend(pieces + whole)
    return where


def require_not_trace(flags: ChannelFlags, name: str, path: str) -> None:
    with suppress(OSError):  # one of them does not exist
        if flags.trace is not None and expanded(path).samefile(expanded(flags.trace)):
            raise ValueError(f"--{name} {path!r} would overwrite the trace: choose another name")
