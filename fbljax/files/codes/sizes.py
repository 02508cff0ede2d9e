"""The information bits k and the length m of each row's code, from the file and from the user."""

from typing import NamedTuple

import numpy as np

from fbljax.files.codes.found import Found
from fbljax.files.codes.names import words_of

_LONGEST_CRC = 32
_MOST_BITS = 12  # of a symbol
_GIVE_M = "its length in complex channel uses, n/2 for n bits over QPSK, as m (--code-m)"


class Given(NamedTuple):
    """What the user says of one file."""

    k: float | None
    m: float | None
    crc: float | None


def _same(values: np.ndarray, wanted: float | np.ndarray) -> np.ndarray:
    return np.isclose(values, wanted, rtol=1e-3)


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{x:g}" for x in np.unique(values)[:20])


def _choose(found: Found, name: str, wanted: float | None) -> Found:
    if wanted is None or name not in found.columns:
        return found
    values = found.columns[name]
    exact = values == wanted
    kept = exact if exact.any() else _same(values, wanted)
    if not kept.any():
        raise ValueError(f"it has no curve with {name} = {wanted:g}, only with {_listed(values)}")
    return found.rows(kept)


def _require_positive(found: Found) -> None:
    for role in ("k", "payload", "m", "n", "order", "rate", "code_rate"):
        if role in found.columns and (role != "order" or "order" in found.names):
            values = found.columns[role]
            fault = f"{found.names.get(role, role)} is missing, or no finite number above zero"
            found.refuse(~((values > 0) & (values < np.inf)), fault)


def _stated_bits(found: Found, given: Given) -> tuple[Found, bool]:
    """With a column k if the file has one, and whether that is known to be free of a CRC."""
    columns = found.columns
    if {"k", "payload"} <= columns.keys():
        extra = columns["k"] - columns["payload"]
        if not ((extra >= 0) & (extra <= _LONGEST_CRC)).all():
            if given.k is None:
                raise ValueError(
                    f"it gives two sizes, {found.names.get('k', 'k')!r} and "
                    f"{found.names.get('payload', 'the payload')!r}: say which is that of the blocks whose "
                    "errors are counted, with k (--code-k)"
                )
            if not _same(columns["payload"], given.k).any():
                return found, True
    if "payload" in columns:
        return found.having(k=columns["payload"]), True
    if "k" not in columns and {"bits", "blocks"} <= columns.keys():
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = columns["bits"] / columns["blocks"]
            whole = ((ratios % 1 == 0) & (ratios > 0)).all()  # if not, the counts were rounded
        return found.having(k=ratios if whole else np.round(np.nanmedian(ratios))), True
    if "k" not in columns and {"n", "code_rate"} <= columns.keys():
        return found.having(k=columns["n"] * columns["code_rate"]), False
    return found, False


def _with_bits(found: Found, given: Given) -> Found:
    """The rows of the user's k, with the bits of their k that are a CRC as the column `check`."""
    found, is_payload = _stated_bits(found, given)
    if given.crc and (is_payload or "k" not in found.columns):
        raise ValueError("crc (--code-crc) is taken off the k of a file, but this one has no k with a CRC")
    found = found.having(check=given.crc or 0)
    if "k" not in found.columns:
        return found
    k = found.columns["k"]
    crc = np.nan_to_num(found.columns.get("crc", np.zeros(len(found))))
    if found.source == "sionna" and given.k is None and np.ptp(k):
        raise ValueError(f"it has curves for blocks of {_listed(k)} bits: choose one with k (--code-k)")
    if given.k is not None and not (k == given.k).any() and not is_payload:
        check = crc if given.crc is None else found.columns["check"]
        if (kept := k - check == given.k).any():  # the user's k is the file's, less its CRC
            return found.having(check=check).rows(kept)
    if crc.any() and not is_payload and given.k is None and given.crc is None:
        found.doubts.append(
            f"it has a CRC of {crc.max():g} bits, and does not say whether its k holds them. All of k is "
            f"counted as information: give crc={crc.max():g} (--code-crc) if that is wrong, or crc=0"
        )
    return _choose(found, "k", given.k)


def _bits_a_use(found: Found, needed: bool) -> np.ndarray:
    """The coded bits of a complex channel use: those of QPSK, unless the file hints at anything else."""
    if "order" in found.columns:
        bits = found.columns["order"] * (1 + found.columns.get("real", 0))
        hint = found.unclear.get("order", "that of some rows only") if np.isnan(bits).any() else ""
    else:
        bits = np.full(len(found), 2.0)
        schemes = [name for name in found.labels if {"mcs", "imcs", "modcod", "cqi"} & {*words_of(name)}]
        hint = found.unclear.get("order", f"the column {schemes[0][:40]!r}" if schemes else "")
    if hint and needed:
        raise ValueError(
            f"its modulation does not follow from {hint}: add a column Qm with the bits of a symbol, or give "
            f"{_GIVE_M}"
        )
    return bits


def _require_length(found: Found) -> None:
    """M is also a name for the size of a constellation, and m for the degree of a Galois field."""
    m, n = found.columns["m"], found.columns["n"]
    bits = _bits_a_use(found, needed=False)
    is_size = (found.names.get("m") == "M") & (np.log2(m) % 1 == 0) & ~_same(n / m, bits) & (m != n)
    found.refuse(
        is_size | (n > _MOST_BITS * m),
        f"{found.names.get('m', 'm')!r} does not seem to be the complex channel uses of n coded bits. If it "
        "is, name it channel_uses; if it is the size of a constellation, write that as in 16QAM",
    )


def _with_length(found: Found, given: Given) -> Found:
    columns = found.columns
    if {"m", "n"} <= columns.keys() and found.names.get("m", "m").lower() == "m":
        _require_length(found)
    if "nominal" in columns and given.m and not (columns["m"] == given.m).any():
        nominal = _same(columns["k"] / columns["nominal"], given.m)  # the length before it was rounded
        if nominal.any():
            return found.rows(nominal)
    if "m" in columns:
        return _choose(found, "m", given.m)
    if "n" not in columns:
        return found
    if given.m is None and {"k", "rate"} <= columns.keys() and "order" not in columns:
        bits = columns["n"] * columns["rate"] / columns["k"]
        if (bits > 2.5).any():  # the rate shows that the modulation is not QPSK
            return found
    lengths = columns["n"] / _bits_a_use(found, needed=given.m is None)
    if given.m is None:
        return found.having(m=lengths)
    kept = _same(lengths, given.m)
    return (found.rows(kept) if kept.any() else found).having(m=given.m)


def _completed(found: Found, given: Given) -> Found:
    """Whatever is still missing comes from the user, or from a rate."""
    k = found.columns.get("k", given.k)
    m = found.columns.get("m", given.m)
    rate = found.columns.get("rate")
    if rate is None and {"order", "code_rate"} <= found.columns.keys():
        rate = _bits_a_use(found, needed=k is None or m is None) * found.columns["code_rate"]
    if k is not None and m is not None:
        found = found.having(k=k, m=m)
        return found if rate is None else _of_rate(found, rate, given)
    if rate is not None and k is not None:
        return found.having(k=k, m=k / rate)
    if rate is not None and m is not None:
        return found.having(k=rate * m, m=m)
    wanted = ["its information bits without any CRC, as k (--code-k)"] * (k is None) + [_GIVE_M] * (m is None)
    hints = [f". It says both {found.unclear[role]}" for role in ("k", "n", "m") if role in found.unclear]
    if "some_rate" in found.columns:
        hints.append(". A column of bits a complex channel use must be named bits_per_use")
    raise ValueError(f"it does not say how large a codeword is: give {', and '.join(wanted)}{''.join(hints)}")


def _of_rate(found: Found, rate: np.ndarray, given: Given) -> Found:
    """Where the file has a rate as well as k and m, they must agree, but for a CRC and rounding."""
    k, m = found.columns["k"], found.columns["m"]
    exact = _same(k / m, rate)
    if given.k and given.m and exact.any():
        return found.rows(exact)
    unlike = np.abs(rate * m - k) > _LONGEST_CRC + 0.1 * k
    if unlike.any():
        found.doubts.append(
            f"it states a rate of {rate[unlike][0]:.4g} bit/channel use where k/m is "
            f"{(k / m)[unlike][0]:.4g}, which is used: check that m counts complex channel uses"
        )
    return found


def with_sizes(found: Found, given: Given) -> Found:
    """The rows that the user chose, with columns k, m and `check`: the bits of that k that are a CRC."""
    _require_positive(found)
    found = _with_bits(found, given)
    found = _with_length(found, given)
    found = _completed(found, given)
    found.refuse(found.columns["check"] >= found.columns["k"], "the CRC leaves nothing of k")
    return found
