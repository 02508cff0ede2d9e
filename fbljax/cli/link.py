"""Turn the flags that describe a link into the library's arguments.

Parsing loads no JAX, so that mistakes are reported at once. Objects that need JAX come back as functions that
make them.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

import fbljax
from fbljax.cli.axes import flag, parse_axis

_WORDS = {"eps": ("optimal", "adaptive"), "rate": ("optimal",)}


def require_one(**flags: object) -> None:
    """Exactly one of these flags must be given."""
    given = [flag(name) for name, value in flags.items() if value is not None and value is not False]
    if len(given) != 1:
        *most, last = map(flag, flags)
        raise ValueError(
            f"give exactly one of {', '.join(most)} and {last}: got {' and '.join(given) or 'none'}"
        )


def given_target(trace: str | None, *texts: str | None) -> bool:
    """Require two of the SNR, the traffic and the violation. Returns whether the trace must give the SNR.

    The texts are those of --snr-db, --snr, --arrival, --every and --violation.
    """
    flags = dict(zip(("snr_db", "snr", "arrival", "every", "violation"), texts, strict=True))
    given = [name for name, text in flags.items() if text is not None]
    if given[:2] == ["snr_db", "snr"]:
        require_one(snr_db=True, snr=True)
    count = len(given) - ("arrival" in given and "every" in given)
    from_trace = trace is not None and count == 1 and not given[0].startswith("snr")
    if count != 2 and not from_trace:
        raise ValueError(
            "give two of --snr-db, --arrival (or --packet with --every) and --violation, and the third is "
            f"found: got {' and '.join(map(flag, given)) or 'none'}"
        )
    return from_trace


def parse_parameters(**texts: str | None) -> dict[str, np.ndarray | str]:
    """Each parameter that was given, as its values or a word such as "optimal"."""
    parsed: dict[str, np.ndarray | str] = {}
    for name, text in texts.items():
        if text is None:
            continue
        word = text.strip().lower()
        if name in _WORDS and word.isalpha() and word not in ("nan", "inf"):
            if word not in _WORDS[name]:
                words = " or ".join(_WORDS[name])
                raise ValueError(f"{flag(name)} {text!r} is not understood: give numbers or the word {words}")
            parsed[name] = word
        else:
            parsed[name] = parse_axis(name, text)
    return parsed


def parse_rule(text: str) -> Callable[[], Any]:
    word = text.strip().lower()
    if word == "accurate":
        return lambda: None
    if found := re.fullmatch(r"gauss-laguerre:(-?\d{1,18})", word):
        return lambda: fbljax.GaussLaguerre(int(found[1]))
    raise ValueError(f"--rule {text!r} is not a rule: give accurate, or gauss-laguerre:N for N nodes")


def parameter_name(text: str) -> str:
    """`snr_db`, whether it was typed as in Python or as a flag."""
    return text.strip().lower().removeprefix("--").replace("-", "_")
