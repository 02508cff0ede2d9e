"""What the names of columns and settings stand for."""

import re
from collections.abc import Sequence

from fbljax.files.results.csv_cells import plain

SNRS = {"ebn0", "esn0", "snr"}
ERRORS = {"bler", "ber", "error", "block_errors", "bit_errors", "errors"}
COUNTS = {"blocks", "trials", "bits"}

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
    # Unlike a "k", a "payload" is known to leave out the CRC.
    "payload": r"(?:tbs|tbsize|transportblocksize|payload(?:size)?)(?:bits?)?|(?:infobits)?kinfo",
    "blocks": rf"fra|(?:n|num|numberof|total|simulated)?{_BLOCK}",
    "trials": r"(?:n|num|numberof)?(?:trials|runs)",
    "bits": r"(?:num|numberof|total)bits",
    "k": r"k|(?:num)?info(?:rmation)?bitsk?|cbs|cbsize|codeblocksize",
    "crc": r"(?:n|num|l)?crc(?:bits|len|length|size)?",
    "n": r"n|framesizen?|(?:num)?codedbits",
    "m": r"m|channeluses",
    "rate": r"bitsper(?:complex)?(?:channel)?use|bpcu|spectralefficiency",
    "code_rate": r"r|cod(?:e|ing)rate",
    "some_rate": r"rate",
    "order": r"qm|(?:num)?bits(?:per)?sym(?:bol)?|bps|mod(?:ulation)?order",
}
_ROUND = re.compile(r"(.+?)((?:harq)?(?:round|tx|transmission|attempt)|harq|)(\d)")
_FIRST_ROUND = re.compile(r"(?:i|initial|first(?:tx)?|1st(?:tx)?)(bler|fer|per)")
_MODULATION = re.compile(
    r"(?:mod|modulation|modem|constellation|mapping|qam|psk)(?:type|scheme|name|format|size)?"
)
# Words that name a result of a run or tell its repeats apart, and words that tell codes apart.
_HARMLESS = re.compile(
    r"(?:run|cpu|wall|sim)?time(?:stamp)?|elapsed|duration|date|seconds?|secs?|latency|throughput|goodput"
    r"|c?thr|tput|[kmg]bps|status|stop|seed|run|rep|repeat|replicate|trial|batch|drop|job|worker|host"
    r"|avg|average|mean|std|var|ci|conf|confidence|lower|upper|ber|ser"
)
_IDENTITY = re.compile(
    r"i?mcs|cqi|modcod|decoder|decoding|algorithm|algo|code|codec|scheme|receiver|detector|equali[sz]er"
    r"|channel|fading|series|curve|legend|list|layers|rank|antennas|round|rv|scenario|config"
)


def letters_of(name: str) -> str:
    """A name without its case, its punctuation and its unit."""
    letters = re.sub(r"[^a-z0-9]", "", plain(name).replace("₀", "0"))
    return re.sub(r"(?<=.)(?:in)?(?:db|linear|lin|percent)$", "", letters)


def role_of(name: str) -> str | None:
    if name.strip() == "TBs":  # a plural, where TBS is a size
        return "blocks"
    letters = letters_of(name)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, letters)), None)


def roles_of(names: Sequence[str]) -> list[str | None]:
    """The role of each column of a header. Of several rounds of HARQ, the first has the roles."""
    roles = [role_of(name) for name in names]
    if (ERRORS - {"ber", "bit_errors"}).intersection(roles):
        return roles
    first = _first_round(names)
    return [first.get(place, role) for place, role in enumerate(roles)]


def _first_round(names: Sequence[str]) -> dict[int, str]:
    """Columns such as err0 and trials0, by place. BLER1 and BLER2 alone may be two codes, and give none."""
    rounds: dict[str, dict[int, str]] = {}
    is_named = False
    for place, name in enumerate(names):
        if _FIRST_ROUND.fullmatch(letters_of(name)):
            return {place: "bler"}
        if parts := _ROUND.fullmatch(letters_of(name)):
            role = "errors" if parts[1] in ("err", "nerr") else role_of(parts[1])
            if role in ERRORS | COUNTS:
                rounds.setdefault(parts[3], {})[place] = str(role)
                is_named |= bool(parts[2])
    first = rounds.get("0") or rounds.get("1", {})
    is_counted = "0" in rounds and bool(COUNTS.intersection(first.values()))
    return first if is_named or is_counted else {}


def is_linear(name: str) -> bool:
    return bool(re.search(r"lin(?:ear)?\W*$", plain(name)))


def is_percent(name: str) -> bool:
    return "%" in name or "percent" in plain(name)


def is_modulation(name: str) -> bool:
    return bool(_MODULATION.fullmatch(letters_of(name)))


def words_of(name: str) -> list[str]:
    return re.findall(r"[a-z]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name[:200])))


def is_harmless(name: str) -> bool:
    """Whether a column says nothing of which code a row is of, as a timing or a seed does."""
    return any(map(_HARMLESS.fullmatch, words_of(name)))


def is_setting(name: str) -> bool:
    """Whether a column may hold a decoder's setting, though it may also hold what the decoder used."""
    return bool({"l", "it", "iter", "iters", "iterations", "niter", "variant", "method"} & {*words_of(name)})


def is_identity(name: str) -> bool:
    """Whether rows that differ in this column are of different codes or links, whatever their errors."""
    if role_of(name) in ("k", "payload", "crc", "n", "rate", "code_rate", "order") or is_modulation(name):
        return True
    words = [word for word in words_of(name) if word not in ("index", "idx", "id", "type", "name", "size")]
    return bool(words) and bool(_IDENTITY.fullmatch(words[-1]))
