"""Binary BCH codes with hard decisions, whose error rates are known exactly."""

from typing import Any

import numpy as np

LENGTHS = (15, 31, 63, 127, 255, 511)
_BACKOFFS = np.r_[-5:6:0.2, 6:14:0.5]


def dimensions(n: int) -> dict[int, int]:
    """For each number of information bits, the errors that the narrow-sense code of length n corrects."""
    roots = set[int]()  # the exponents of the generator polynomial's roots
    corrected = {}
    for t in range(1, n // 2):
        roots |= {(2 * t - 1) * 2**i % n for i in range(n.bit_length())}
        corrected[n - len(roots)] = t
    return {k: t for k, t in corrected.items() if k > 1}


def columns(n: Any) -> dict[str, Any]:
    """The arguments of `CodeTable` for all the BCH codes of n bits.

    Over Gray QPSK a bit is wrong with the probability Q(sqrt(snr)), and a codeword if more than t bits are.
    """
    from scipy import special

    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n not in LENGTHS:
        raise ValueError(f"n = {n!r} is not a length of the BCH codes here: choose from {str(LENGTHS)[1:-1]}")
    k, t = np.array([*dimensions(int(n)).items()]).T[..., None]
    error = special.ndtr(-_BACKOFFS)
    k, error, bit_error = np.broadcast_arrays(k, error, special.betaincinv(t + 1, n - t, error))
    used = bit_error < 0.49
    return {
        "snr_db": 20 * np.log10(-special.ndtri(bit_error[used])),
        "error": error[used],
        "k": k[used],
        "m": n / 2,
    }
