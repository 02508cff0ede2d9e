"""Signs in a file's words that its curves are not those of one transmission over a channel without fading."""

import re
from collections.abc import Callable, Iterator

from fbljax.files.codes.found import Found
from fbljax.files.codes.names import is_harmless, letters_of, role_of
from fbljax.files.results.csv_cells import is_missing
from fbljax.files.traces.lines import is_number

_OFF = r"(?:0+(?:\.0*)?(?![\d.])|(?:no|none|off|false|disabled)\b)"
_DENIED = re.compile(
    rf"(?i)\b(?:no|non|not|without|w/o)[- ]+(?:any |over )?\w+(?: fading)?"
    rf"|\b(?:doppler )?\w+\s*(?:[=:]\s*{_OFF}|[,;]\s*{_OFF}\W*$)"
)
_FADING = re.compile(
    r"(?i:rayleigh|nakagami)|Ric[ie]an|Fading|(?<![A-Za-z])(?:(?i:rician|ricean|fading|faded|multipath|jakes|doppler"
    r"|(?:tdl|cdl)-?[a-e]?|(?:ped|veh)-?[ab]|e(?:pa|va|tu)-?\d+)|EPA|EVA|ETU|UMi|UMa|RMa)(?![A-Za-z])"
)
_CHANNEL = re.compile(
    r"(?i)(?<![a-z])(?:channel|chan|propagation)(?:[ _]?(?:type|model|profile))?\s*[=:]\s*([a-z][^,;]*)"
)
_UNFADED = re.compile(r"(?i)awgn|gauss|static|ideal|identity")
_SEVERAL = r"\s*[=:]\s*(?:[2-9]|[1-9]\d)(?![\d])"
_ANTENNAS = re.compile(
    r"(?i)(?<![a-z])(?:[ms]imo|miso|mrc|alamouti|scma)(?![a-z])"
    r"|(?<![a-z])(?:(?:n|num)[ _]?(?:rx|tx|r)(?:[ _]?ants?)?"
    r"|(?:n|num|[rt]x)?(?:layers|antennas|streams)|rank)"
    + _SEVERAL
    + r"|(?<![\w.])[2-8] ?(?:rx|layers|antennas)\b"
)
_RESENT = re.compile(
    r"(?i)(?<![a-z])(?:(?:max|n|num)?(?:transmissions|repetitions|(?:harq[ _]?)rounds?)"
    + _SEVERAL
    + r"|(?:max|n|num)?(?:retx|retransmissions|harq)\s*[=:]\s*(?:[1-9]|on|yes|true|ir|cc|chase)"
    r"|(?:after|with) (?:\d+ )?(?:harq|retransmissions)|residual (?:bler|fer))"
)
_UNIT = re.compile(
    r"(?i)\b(?:bler|fer|per|error rates?)\W+(?:(?:is|are|given|values) )*"
    r"(?:in (?:%|percent)|(?<=[\[(])%)"
    r"|\b(?:si?nr|e[sb]/?n[0o])\W+(?:(?:is|are|given|values|in) )*linear"
)
_MOST_VALUES = 50  # of a column, which are looked at


def _statements(found: Found) -> Iterator[str]:
    """The remarks, and each value of each other column as `name = value`."""
    yield from (line[:500] for line in found.remarks)
    for name, cells in found.labels.items():
        if is_harmless(name) or role_of(name):
            continue
        for cell in list(dict.fromkeys(cells))[:_MOST_VALUES]:
            if not is_missing(cell):
                is_profile = letters_of(name).startswith("fading") and not is_number(cell)
                yield f"{'channel' if is_profile and _UNFADED.search(cell) else name[:100]} = {cell}"


def _fading(statement: str) -> str:
    if named := _FADING.search(statement):
        return named[0]
    channel = _CHANNEL.search(statement)
    return channel[1] if channel and not _UNFADED.search(channel[1]) else ""


def doubt_conditions(found: Found) -> bool:
    """Add a doubt for each kind of sign. Returns whether one is of fading."""
    statements = [(text, _DENIED.sub("", text)) for text in _statements(found)]
    has_unit = bool(re.search(r"(?i)%|percent|lin", " ".join(found.names.values())))
    kinds: list[tuple[Callable[[str], object], str]] = [
        (
            _fading,
            "so its curves seem to be measured over fading. fbljax takes them for curves over noise alone, "
            "and adds its own fading, which then counts twice: use curves for AWGN",
        ),
        (
            _ANTENNAS.search,
            "but a curve must be that of one stream against the SNR after combining: check that the SNR is "
            "not that of one antenna, and that m counts the channel uses of every layer",
        ),
        (
            _RESENT.search,
            "but a curve must be that of a single transmission, since the queue sends lost blocks again: use "
            "the errors of the first round, or count the channel uses of all rounds in m",
        ),
        (
            re.compile(r"\bCPM\b").search,
            "whose symbols are no complex channel uses: check m, and give it (--code-m) if it is wrong",
        ),
        (
            lambda text: not has_unit and _UNIT.search(text),
            "but units are read from the names of the columns only: write BLER [%] or EsN0 [linear] there",
        ),
    ]
    for is_sign, advice in kinds:
        if text := next((text for text, affirmed in statements if is_sign(affirmed)), ""):
            found.doubts.append(f"it says {text.strip('#% ')[:100]!r}, {advice}")
    return any(_fading(affirmed) for _, affirmed in statements)
