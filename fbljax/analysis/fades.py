"""The warning that a result from measured gains rests on a handful of them."""

import warnings
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbljax.analysis.averaging import rate_under
from fbljax.analysis.evaluate import evaluate
from fbljax.analysis.link import Options, Values
from fbljax.analysis.power import allocate
from fbljax.model.empirical import Empirical
from fbljax.numerics.special import log_add
from fbljax.numerics.trees import is_traced

_MOST_POINTS = 64
_FIRST_ATOMS = 8


def _share_of_deepest(options: Options, values: Values) -> Array:
    """The part of Ψ that the law's handful of deepest fades contributes."""
    link = options.link(values)
    law, scheme, policy = link.fading, link.scheme, allocate(link)
    assert isinstance(law, Empirical)
    u, log_weights = (part[:_FIRST_ATOMS] for part in law.atoms())
    weights = jnp.diff(jnp.minimum(jnp.cumsum(jnp.exp(log_weights)), law.handful()), prepend=0.0)
    log_psi = log_add(scheme.log_floor(), scheme.log_excess(policy.received(u)))
    return jnp.sum(weights * jnp.exp(jnp.minimum(log_psi + scheme.a * rate_under(link, policy), 50)))


def warn_of_few_fades(options: Options, numbers: dict[str, Any], stacklevel: int = 3) -> None:
    """Look at some of the points, the first and last included. Traced ones cannot be looked at."""
    if not isinstance(options.fading, Empirical) or is_traced((options, numbers)):
        return
    columns = dict(zip(numbers, np.broadcast_arrays(*map(np.asarray, numbers.values())), strict=True))
    usable = np.flatnonzero(
        np.all([np.isfinite(x) & ((x > 0) | (k != "eps")) for k, x in columns.items()], axis=0)
    )
    if not usable.size:
        return
    count = 1 if usable.size == 1 else _MOST_POINTS
    picks = usable[np.linspace(0, usable.size - 1, count).round().astype(int)]
    points = {name: x.flat[picks] for name, x in columns.items()}
    if options.power == "optimal":  # Tang-Zhang's policy treats deep fades alike, and compiles far sooner
        options = replace(options, power="tang-zhang")
    shares = evaluate(_share_of_deepest, options, points)
    if not is_traced(shares) and (shares := np.nan_to_num(shares)).max() > 0.5:
        place = ", ".join(f"{name} = {x[shares.argmax()]:.4g}" for name, x in points.items())
        warnings.warn(
            f"the result rests on a handful of the deepest fades in the trace: they make up "
            f"{shares.max():.0%} of the average at {place}. Another trace of the same channel could give "
            "quite another number: measure for longer, or fit a fading law",
            stacklevel=stacklevel,
        )
