"""The names of modulations, however they are spelled."""

import math
import re
from typing import NamedTuple

from fbljax.files.results.csv_cells import plain

_FAMILY = "qam|apsk|psk|pam|ask"
_SIZE = "|".join(str(2**bits) for bits in range(12, 0, -1))
_GAP = r"[-_ ]{0,2}"
_NAMED = re.compile(
    rf"(?<![a-z])(?P<turned>(?:pi|π)[-_/ ]?2{_GAP}bpsk)"
    r"|(?<![a-z])(?P<word>bpsk|o?qpsk|ook|bi-?awgn)(?![a-z])"
    rf"|(?<![\d./=])(?<!= )(?P<before>{_SIZE})(?:-?ary)?{_GAP}(?P<family>{_FAMILY})(?![a-z])"
    rf"|(?<![a-z])(?P<kind>{_FAMILY})[-_ (]{{0,2}}(?P<after>{_SIZE})(?!\d|[./]\d)"
    rf"|(?<![a-z])(?P<other>m?(?:qam|apsk|psk|pam)|g?[fm]sk|d[bq]?psk|cpm|scma)(?![a-z])"
)
_WORDS = {"bpsk": 1, "ook": 1, "biawgn": 1, "bi-awgn": 1, "qpsk": 2, "oqpsk": 2}


class Modulation(NamedTuple):
    """`bits` are the coded bits of a symbol. Two symbols that are `real` share one complex channel use."""

    bits: float
    real: bool

    @property
    def per_use(self) -> float:
        return self.bits * (1 + self.real)


UNKNOWN = Modulation(math.nan, False)


def modulations_in(text: str) -> dict[Modulation, str]:
    """Those that a text names, with their spelling. One without a size, such as `QAM`, is `UNKNOWN`."""
    text = re.sub(r"(?i)(?<![a-z])(mod[a-z]*|constellation|scheme)\s*=", r"\1:", text[:500])
    found = {}
    for match in _NAMED.finditer(plain(text)):
        found[_modulation(match)] = match[0].upper()
    return found


def _modulation(match: re.Match[str]) -> Modulation:
    if match["turned"]:
        return Modulation(1, False)
    if match["word"]:
        bits = _WORDS[match["word"]]
        return Modulation(bits, bits == 1)
    if match["other"]:
        return UNKNOWN
    size = int(match["before"] or match["after"])
    family = match["family"] or match["kind"]
    return Modulation(math.log2(size), size == 2 or family in ("pam", "ask"))


def agreed(named: dict[Modulation, str]) -> Modulation:
    """The one modulation that these names leave. BPSK and QPSK together are QPSK, which is as dense."""
    known = [modulation for modulation in named if modulation is not UNKNOWN]
    if len({modulation.per_use for modulation in known}) != 1:
        return UNKNOWN
    return max(known)
