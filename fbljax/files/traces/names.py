"""What the names in a trace's header say: which column holds the samples, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence

UNITS = ("db", "linear", "amplitude")
Choice = str | int | None  # a column by name, by number from 1, or left to the header

_SNR = {"snr", "sinr", "snir", "cinr", "cnr", "rssnr", "esn0"}
_GAIN = {"gain", "gains", "h"}
_QUALIFIERS = {"in", "lte", "nr", "4g", "5g", "ss", "rs", "dl", "ul", "rx", "measured", "channel", "power"}
_QUALIFIERS |= {"pusch", "pucch", "pdsch", "pdcch", "srs", "ssb", "csi", "wideband", "rcvd", "lora"}
_DECIBELS = {"db", "dbm", "dbw", "dbfs", "decibel", "decibels"}
_LINEAR = {"lin", "linear", "mw"}
_AMPLITUDE = {"amplitude", "amplitudes", "magnitude", "envelope", "abs"}
_SQUARED = {"2", "sq", "squared", "power"}
_POWER = {"dbm", "dbw", "dbfs", "mw", "rsrp", "rssi", "rscp", "rsrq", "rxlev"}
_LOSS = {"loss", "pathloss", "attenuation"}
_JOINED_UNIT = re.compile(rf"({'|'.join(sorted(_SNR | _GAIN | _POWER | _LOSS))})(dbm?|lin|linear)\b")
_SCALED = re.compile(
    r"(0[.,]\d+|1/\d+)[\s_]*db|(?<![a-z])[x×*]\s*10+\b|db\s*[/x×*]\s*\d|\b10+\s*[x×*]\s*(db|s)"
)
_CLOCK = re.compile(r"(t|time|timestamp|date|index)( m?s)?")
_TIMES = {"t", "ts", "time", "timestamp", "datetime", "epoch", "simtime", "seconds", "zeit"}
_OF_TIMES = {"date", "stamp", "unix", "utc", "local", "gps", "sim", "pub", "elapsed", "frame", "in"}
_OF_TIMES |= {"s", "sec", "ms", "us", "ns"}
_LINKS = re.compile(
    r"(c?rnti|imsi|imei|supi|ue|user|client|sta|station|node|dev|device|deveui|devaddr|tag|vehicle"
    r"|cell|pci|physcell|ci|cid|eci|nci|e?cgi|[eg]nb|[eg]nodeb|bs|sector|site|ap|b?ssid|gateway|gw|mac"
    r"|link|dir|direction|dlul|uldl|src|source|sender|dst|dest|destination|receiver|tx|rx"
    r"|ant|antenna|port|beam|ssb|layer|stream|subcarrier|cc|carrier|e?arfcn|nrarfcn|band|freq|frequency"
    r"|ch|chn|chan|chnl|channel|bwp|iface|interface|radio|chain|sim|modem"
    r"|tech|technology|rat|network(mode|tech|type)|operator|plmn|run|module|item|attached|connected)"
)
_OF_LINKS = re.compile(
    r"(is|serving|lte|nr|tx|rx|dl|ul|rf|wifi)?(.+?)(id|idx|index|no|nr|num|number|name|addr|address|[mg]hz)?"
)
_MOST_LISTED = 30


class OpenChoice(ValueError):
    """A log has several columns, and the user has not said which holds the samples."""


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).strip("'")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"[\W_]+", " ", _folded(re.sub(r"(?<=[a-z])(Db|dB)", r" \1", name[:200])))
    return _JOINED_UNIT.sub(r"\1 \2", spaced).split()


def _without_unit(name: str) -> list[str]:
    return [word for word in _words(name) if word not in _DECIBELS | _LINEAR | {"in"}]


def is_unit(cell: str) -> bool:
    """Whether a cell is a unit and nothing else, such as `[dB]`."""
    return bool(set(_words(cell)) - {"in"}) and not _without_unit(cell)


def _tails(name: str) -> list[str]:
    """`ue.rx.snr` is also known as `rx.snr` and `snr`."""
    return [name[dot.end() :] for dot in re.finditer(r"(?<=\S)\.(?=\w)", name[:1000])]


def _last_key(name: str) -> str:
    return [name, *(tail for tail in _tails(name) if tail[:2].replace("_", "").isalpha())][-1]


def _is_one_of(kinds: set[str], name: str) -> bool:
    words = [word for word in _without_unit(name) if word not in _QUALIFIERS]
    return len(words) == 1 and words[0] in kinds


def is_signal(name: str) -> bool:
    """Whether a name is plainly that of an SNR or a gain, as `SINR [dB]` is and `snr_threshold` is not."""
    return _is_one_of(_SNR | _GAIN, name) or _is_one_of(_SNR | _GAIN, _last_key(name))


def is_gain(name: str) -> bool:
    words = set(_words(name))
    return bool(words & (_GAIN | _AMPLITUDE | {"pathgain", "csi"})) and not words & _SNR


def is_clock(name: str) -> bool:
    words = set(_words(_last_key(name)))
    return bool(words & _TIMES) and words <= _TIMES | _OF_TIMES


def is_counter(name: str) -> bool:
    """Whether a column is named as one whose values rise from row to row."""
    counters = {
        "date",
        "index",
        "idx",
        "i",
        "n",
        "no",
        "id",
        "seq",
        "frame",
        "slot",
        "tti",
        "sample",
        "packet",
    }
    return bool((_TIMES | counters).intersection(_words(name)))


def is_link(name: str) -> bool:
    """Whether a column says whose reading a row holds, as `cellId` does and `cell_load` does not."""
    key = _last_key(name)
    if _folded(key) in ("id", "name") and key != name:  # as in ue.id
        key = _last_key(name[: -len(key) - 1])
    joined = "".join(_without_unit(key))
    parts = _OF_LINKS.fullmatch(joined)
    return bool(parts and any(map(_LINKS.fullmatch, (joined, parts[2], (parts[1] or "") + parts[2]))))


def is_power(name: str) -> bool:
    """Whether a column holds received levels, whose mean is no SNR."""
    return bool(_POWER.intersection(_words(name)))


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The places of the names that match best: exactly, in any letter case, or without their unit.

    Failing those, the last keys of a nested name will do.
    """
    for spellings in (lambda name: [name], _tails):
        for ours, theirs in (
            (str.strip, str.strip),
            (_folded, _folded),
            (_words, _words),
            (_without_unit, _words),
        ):
            key = theirs(wanted)
            if key and (places := [at for at, name in enumerate(names) if key in map(ours, spellings(name))]):
                return places
    return []


def listing(texts: Sequence[str], most: int = _MOST_LISTED, counted: bool = True) -> str:
    more = f"... ({len(texts):,} in all)" if counted else "..."
    return ", ".join([repr(text[:80]) for text in texts[:most]] + [more] * (len(texts) > most))


def column_number(column: Choice) -> int | None:
    return int(str(column)) if re.fullmatch(r"\s*-?\d{1,18}\s*", str(column)) else None


def choose_column(
    names: Sequence[str], column: Choice, examples: Sequence[str] = (), option: str = "column"
) -> int:
    """The place of the column to read. Columns without a name are listed by their `examples`."""
    if (number := column_number(column)) is not None:
        places = [number - 1] if 1 <= number <= len(names) else []
        problem = f"it has no column {number}, as columns count from 1 to {len(names)}"
    elif column is not None:
        places = matching(names, str(column))
        problem = f"it has {'several columns' if places else 'no column'} named {str(column)[:60]!r}"
    else:
        if len(names) == 1 and not _CLOCK.fullmatch(" ".join(_words(names[0]))):
            return 0
        likely = [
            [place for place, name in enumerate(names) if kind & {*_words(name)}] for kind in (_SNR, _GAIN)
        ]
        places = likely[0] or likely[1]
        places = places if all(is_signal(names[place]) for place in places) else []
        problem = "it is not plain which column holds the samples"
    if len(places) == 1:
        return places[0]
    shown = [
        f"{place + 1} {name[:60]!r}"
        if name or not examples
        else f"{place + 1} (starts {examples[place][:30]!r})"
        for place, name in enumerate(names[:_MOST_LISTED])
    ] + [f"... ({len(names):,} in all)"] * (len(names) > _MOST_LISTED)
    by = "name or number" if any(names) else "number"
    asked = "column (--column)" if option == "column" else f"the column of {option} (--{option})"
    raise (OpenChoice if column is None else ValueError)(
        f"{problem}. Give {asked} by {by}: {', '.join(shown)}"
    )


def _stated_unit(name: str) -> str | None:
    """The unit that a name makes plain. Prose such as `Drive test at 10 dB` states none."""
    words, text = _words(name), _folded(name)
    found = [word for word in words if word in _DECIBELS | _LINEAR]
    if len(found) != 1 or re.search(r"\b\d+ ?(db|mw)", text):
        return None
    bracketed = re.search(rf"[\[(] ?{found[0]} ?[\])]", text)
    if not (bracketed or " " not in text or is_signal(name) or (words[-1] == found[0] and len(words) <= 4)):
        return None
    return "db" if found[0] in _DECIBELS else "amplitude" if _is_amplitude(name) else "linear"


def _is_amplitude(name: str) -> bool:
    words = set(_words(name))
    return bool(words & _AMPLITUDE or "|h|" in _folded(name)) and not words & _SQUARED


def choose_unit(name: str, unit: str | None, is_complex: bool) -> str:
    """The unit of the column called `name`, from the header and the user, who must agree."""
    stated, shown = _stated_unit(name), repr(name[:60])
    if _SCALED.search(_folded(name).replace("_", " ")):
        raise ValueError(f"the header {shown} says that the values are scaled: convert them to plain dB")
    if _LOSS.intersection(_words(name)):
        raise ValueError(f"{shown} is a loss, which grows as the gain falls: save the gain in its place")
    if is_complex:
        if "db" in (unit, stated):
            source = "leave out unit (--unit)" if unit == "db" else f"correct the header {shown}"
            raise ValueError(f"its values are complex, so they are channel coefficients and not dB: {source}")
        return "amplitude"
    if unit is None:
        if stated is None:
            raise ValueError(
                f"{f'the name {shown} does not give' if name else 'nothing in it gives'} the unit. Give unit "
                "(--unit): db, linear for a power ratio, or amplitude for its square root"
            )
        return stated
    if unit == "linear" and stated is None and _is_amplitude(name):
        stated = "amplitude"
    if unit == "amplitude" and stated == "linear" and not _SNR.intersection(_words(name)):
        return unit  # an amplitude is linear too
    if stated not in (None, unit):
        raise ValueError(
            f"unit = {unit!r} contradicts the header {shown}: give unit (--unit) as {stated}, or correct the "
            "header"
        )
    return unit
