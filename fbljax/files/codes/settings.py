"""The settings that the lines around a table give, such as `n=256`, `Info. bits (K) = 128` or `16-QAM`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from fbljax.files.codes.modulation import UNKNOWN, Modulation, agreed, modulations_in
from fbljax.files.codes.names import role_of

_SETTING = re.compile(
    r"((?i:bits/symbol)|[A-Za-z][A-Za-z. _]*?(?:\(\w+\))?)\s*[=:]\s*(\d+(?:\.\d+)?)(?![\w/]|[.,]\d)"
)
_PAIR = re.compile(r'^(\W*[A-Za-z][\w. ()]*?)"?\s*[,;\t]\s*"?(\d+)"?[,;\s]*$')  # as a spreadsheet has it
_CRC = re.compile(r"(?i)(?<![a-z])crc[-_ ]?(\d\d?)(?![\d.])|(?<![\d.=])(\d\d?)[- ]?bits?[- ]crc")
_MODULATION = re.compile(r"(?i)\b(?:modulation|constellation)(?: type| scheme)?\s*[=:]\s*[^,;=:]+")
_SCHEME = re.compile(r"(?i)\b(?:i?mcs|modcod|cqi)(?:[ _]?index)?[ =:_-]*\d+")
_ROLES = ("k", "payload", "crc", "n", "m", "order")
_LONGEST = 500


@dataclass
class Settings:
    """`numbers` by role. `unclear` has, by role, what the lines say that could not be used."""

    numbers: dict[str, float] = field(default_factory=dict)
    unclear: dict[str, str] = field(default_factory=dict)

    def set_modulation(self, modulation: Modulation) -> None:
        self.numbers["order"] = modulation.bits
        self.numbers["real"] = modulation.real
        self.unclear.pop("order", None)


def _role(name: str) -> str | None:
    last = name.split()[-1]
    symbol = re.sub(r"^\(([KN]|K_info)\)$|^\(.*", r"\1", last)
    if last == "M":  # the size of a constellation, or the number of codewords
        return "M"
    role = role_of(name) or role_of(symbol)
    return role if role in _ROLES else None


def settings_in(lines: Sequence[str]) -> Settings:
    """A line that is one setting and nothing else outweighs a mention in a remark."""
    alone: dict[str, set[float]] = {}
    mentioned: dict[str, set[float]] = {}
    for line in lines:
        line = _PAIR.sub(r"\1=\2", line[:_LONGEST])
        for match in _SETTING.finditer(line):
            if role := _role(match[1]):
                is_alone = not re.search(r"\w", line[: match.start()] + line[match.end() :])
                (alone if is_alone else mentioned).setdefault(role, set()).add(float(match[2]))
        for sizes in _CRC.findall(line):
            mentioned.setdefault("crc", set()).add(float("".join(sizes)))
    settings = Settings()
    for role, numbers in (mentioned | alone).items():
        if len(numbers) == 1:
            settings.numbers[role] = min(numbers)
        else:
            settings.unclear[role] = " and ".join(f"{role}={number:g}" for number in sorted(numbers)[:4])
    _add_modulation(settings, lines)
    return settings


def _add_modulation(settings: Settings, lines: Sequence[str]) -> None:
    stated = [match[0] for line in lines for match in _MODULATION.finditer(line[:_LONGEST])]
    named: dict[Modulation, str] = {}
    for line in stated or lines:
        named |= modulations_in(line)
    modulation = agreed(named)
    size = settings.numbers.pop("M", 2)
    if modulation is not UNKNOWN and settings.numbers.get("order", modulation.bits) == modulation.bits:
        settings.set_modulation(modulation)
    elif modulation is not UNKNOWN:
        order = settings.numbers.pop("order")
        settings.unclear["order"] = f"{named[modulation]} and {order:g} bits a symbol"
        if 2**modulation.bits == order:
            settings.set_modulation(modulation)
    elif "order" in settings.numbers:
        settings.numbers["real"] = "PAM" in named.values() or settings.numbers["order"] == 1
    elif named or stated:
        settings.unclear["order"] = " and ".join(repr(name[:40]) for name in [*named.values()] or stated)
    elif size in (8, 16, 32, 64, 128, 256, 1024):
        settings.unclear["order"] = f"M={size:g}"
    elif scheme := next(filter(None, (_SCHEME.search(line[:_LONGEST]) for line in lines)), None):
        settings.unclear["order"] = repr(scheme[0])
