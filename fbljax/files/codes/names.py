"""The roles that a header's names and a title's settings give."""

import re

from fbljax.files.results.csv_cells import plain

_BLOCK = "(?:block|frame|packet|word|codeword|tb)s?"
_ROLES = {
    "ebn0": r"(?:snr)?eb(?:over|to)?n[0o]",
    "esn0": r"(?:snr)?es(?:over|to)?n[0o]",
    "snr": r"si?nr",
    "bler": rf"bler|fer|wer|per|cer|{_BLOCK}error(?:rate|ratio|prob|probability)",
    "ber": r"ber|biterror(?:rate|ratio|prob|probability)",
    "error": r"eps|epsilon|pe|error|errorrate|errorprob|errorprobability",
    "block_errors": rf"fe|(?:n|num|numberof)?{_BLOCK}err(?:or)?s?",
    "bit_errors": r"be|(?:n|num|numberof)?biterr(?:or)?s?",
    "errors": r"(?:n|num|numberof)?err(?:or)?s|failures",
    "blocks": rf"fra|(?:n|num|numberof|total|simulated)?{_BLOCK}",
    "trials": r"(?:n|num|numberof)?(?:trials|runs)",
    "bits": r"(?:num|numberof|total)bits",
    "k": r"k|info(?:rmation)?bitsk?|tbs|cbs",
    "n": r"n|framesizen?|codedbits",
    "m": r"m|channeluses",
    "rate": r"bitsper(?:complex)?(?:channel)?use|bpcu|spectralefficiency",
    "code_rate": r"r|cod(?:e|ing)rate",
    "some_rate": r"rate",
    "order": r"qm|bitspersymbol|bps|modulationorder",
}
_SETTING = re.compile(r"([A-Za-z][A-Za-z. _]*?(?:\(\w+\))?)\s*[=:]\s*(\d+(?:\.\d+)?)(?![\w/]|[.,]\d)")
_ORDERS = {"bpsk": 1, "qpsk": 2, "8psk": 3} | {f"{2**n}qam": n for n in (2, 4, 6, 8, 10)}


def role_of(name: str) -> str | None:
    letters = re.sub(r"[^a-z0-9]", "", plain(name).replace("₀", "0"))
    letters = re.sub(r"(?<=.)(?:in)?(?:db|linear|lin|percent)$", "", letters)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, letters)), None)


def is_linear(name: str) -> bool:
    return bool(re.search(r"lin(?:ear)?\W*$", plain(name)))


def is_percent(name: str) -> bool:
    return "%" in name or "percent" in plain(name)


def settings_in(lines: list[str]) -> dict[str, float]:
    """Such as `n=256` or `Info. bits (K) = 128`. One that the lines disagree on is left out."""
    seen: dict[str, set[float]] = {}
    for line in lines:
        for name, number in _SETTING.findall(line[:500]):
            role = role_of(name) or role_of(re.sub(r"^\(([KN])\)$|^\(.*", r"\1", name.split()[-1]))
            if role in ("k", "n", "order") or (role == "m" and "M" not in name):
                seen.setdefault(str(role), set()).add(float(number))
        words = re.findall(r"\d*[a-z]+", plain(line[:500]).replace("-qam", "qam"))
        for word in _ORDERS.keys() & words:
            seen.setdefault("order", set()).add(_ORDERS[word])
    return {role: numbers.pop() for role, numbers in seen.items() if len(numbers) == 1}
