"""How many bits the codewords of a design carry."""

from typing import Any

import jax
import numpy as np

from fbljax.analysis.rates import effective_rate


def _mean_rate(link: dict[str, Any], snr_db: np.ndarray, eps: Any) -> np.ndarray:
    """The mean of what is decoded. Memory does not change a mean, and a built-in power policy hardly does."""
    law, power = link.get("fading"), link.get("power")
    if law is not None:
        law = law.with_parameters({name: x for name, x in law.parameters.items() if name != "correlation"})
    shared = {name: x for name, x in link.items() if name in ("m", "codewords", "code", "log_term")}
    shared |= {"fading": law, "power": power if callable(power) else "constant"}
    with jax.enable_x64():
        return np.asarray(effective_rate(theta=0, snr_db=snr_db, eps=eps, clip=True, **shared))


def codeword_bits(link: dict[str, Any], snr_db: Any, eps: Any, rate: Any) -> np.ndarray:
    """The bits in a codeword, as a mean over the fading, for each of the link's numbers of `codewords`.

    `snr_db` and `eps` or `rate` are what was found for each. Without a design, the result means nothing.
    """
    length = link["m"] / link["codewords"]
    if "rate" in link:
        return np.array(rate, float) * length
    snr_db = np.nan_to_num(snr_db, posinf=0)
    if link["eps"] == "adaptive":
        return _mean_rate(link, snr_db, "adaptive") * length
    eps = np.nan_to_num(np.array(eps, float), nan=0.5)
    return _mean_rate(link, snr_db, eps) / (1 - eps) * length
