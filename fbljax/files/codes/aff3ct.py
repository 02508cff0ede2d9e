"""The parameters above an AFF3CT trace, which stand in sections: `* Modem ---`, then `** Type = BPSK`."""

import re
from collections.abc import Sequence

from fbljax.files.codes.modulation import UNKNOWN, Modulation, agreed, modulations_in
from fbljax.files.codes.settings import Settings

_SECTION = re.compile(r"\W*?(?<!\*)\* ([A-Za-z]+)")
_PARAMETER = re.compile(r"\W*?\*\* ([^=]+)=(.*)")
_SUM = re.compile(r"(\d+)(?:\s*([-+])\s*(\d+))?")
_SAME_SECTION = {"modulator": "modem", "code": "codec"}  # as early releases call them

Parameters = dict[tuple[str, str], str]


def parameters_in(lines: Sequence[str]) -> Parameters:
    """The values by section and name, both in lower case. There are none unless the lines are AFF3CT's."""
    parameters: Parameters = {}
    section = ""
    for line in lines:
        if heading := _SECTION.match(line[:200]):
            section = _SAME_SECTION.get(heading[1].lower(), heading[1].lower())
        elif section and (parameter := _PARAMETER.match(line[:200])):
            name = " ".join(parameter[1].lower().split())
            parameters.setdefault((section, name), parameter[2].strip(' \t,;"'))
    return parameters


def _number(parameters: Parameters, *names: str, section: str = "") -> re.Match[str] | None:
    """The first of these that is there. It may be a sum, as `1723 + 32 (CRC)` is."""
    for wanted in names:
        for (own, name), value in parameters.items():
            if name == wanted and section in ("", own) and (match := _SUM.match(value)):
                return match
    return None


def _payload(parameters: Parameters) -> float | None:
    """The codec's K holds the CRC, and the source's does not."""
    source = _number(parameters, "info. bits (k_info)")
    source = source or _number(parameters, "info. bits (k)", section="source")
    if source:
        return float(source[1])
    codec = _number(parameters, "info. bits (k)")
    if not codec:
        return None
    crc = _number(parameters, "size (in bit)", "size (in bits)", "size", section="crc")
    if codec[2] == "+":
        return float(codec[1])
    return float(codec[1]) - float(codec[3] or (crc[1] if crc else 0))


def _modulation(parameters: Parameters) -> Modulation:
    kind = parameters.get(("modem", "type"), "")
    if bits := _number(parameters, "bits per symbol"):
        return Modulation(float(bits[1]), bits[1] == "1" or "PAM" in kind.upper())
    return agreed(modulations_in(kind))


def settings_of(parameters: Parameters, others: Settings) -> Settings:
    """What the parameters say, and then what the `others`, such as those of a title, add."""
    settings = Settings(dict(others.numbers), dict(others.unclear))
    if (payload := _payload(parameters)) is not None:
        for role in ("k", "m", "crc"):
            settings.numbers.pop(role, None)
        settings.numbers["payload"] = payload
    if length := _number(parameters, "frame size (n)", "codeword size (n)", "codeword size (n_cw)"):
        tail = float(length[3]) if length[2] == "+" else 0
        settings.numbers["n"] = float(length[1]) + tail
    if (modulation := _modulation(parameters)) is not UNKNOWN:
        settings.set_modulation(modulation)
    return settings


def remarks_of(parameters: Parameters) -> list[str]:
    """What may make the curve that of another link, as a title would say it."""
    remarks = []
    if channel := parameters.get(("channel", "type")):
        remarks.append(f"channel: {channel}")
    if modem := re.search(r"CPM|SCMA", parameters.get(("modem", "type"), "")):
        remarks.append(modem[0])
    return remarks
