"""The error probability of Shannon's random codes on the sphere, in n real dimensions at the SNR g.

A codeword is lost if one of its M − 1 rivals lies at a smaller angle to the received signal. So the error is
a mean over the score of the nearest rival. Throughout, `rivals` is ln(M − 1).
"""

import numpy as np
from jax import Array

from fbljax.model.codes.base import Snr
from fbljax.model.codes.saddle_points import sent_codeword_score
from fbljax.numerics.arrays import along, shape_of, xp
from fbljax.numerics.elementary import LOG_SQRT_2PI
from fbljax.numerics.quadrature import NOTHING, Scaled, gauss_legendre, weighted_sum
from fbljax.numerics.special import from_log_odds, log1p_ratio, log_q, log_tails


def _softplus(x: Array) -> Array:
    return Snr.from_log(x).nats


def _window(g: Array, n: Array, rivals: Array) -> tuple[Array, Array]:
    """The lowest and the highest score of the nearest rival from which errors come.

    Above the critical rate, that is where the nearest rival usually is. Below it, errors come from one
    critical angle further out, whatever the number of rivals.
    """
    # The nearest rival is hardly ever below this: there Φ^M = exp(−16).
    log_tail = np.log(16) - _softplus(rivals)
    usual = from_log_odds(xp.once(log_tail + xp.log(xp.exprel(xp.exp(log_tail)))), 1)
    # −ln sin² of the critical angle. It must not round to zero, where its root has no derivative.
    y = xp.log1p(g / 4 + g * (g / 8) / (1 + xp.hypot(1, g / 2)))
    critical = xp.sqrt((n - 1) * y)
    width = 1 / xp.sqrt(2 + 4 * y)
    beyond = (usual - critical) / width
    high = critical + width * xp.sqrt(_softplus(beyond) ** 2 + 16)
    return xp.once(usual + width * _softplus(-beyond - 8)), xp.once(xp.sqrt(high * high + 22))


def log_error_odds(g: Array, n: Array, rivals: Array, nodes: int) -> tuple[Array, Array]:
    """ln(error/success), and about its slope by `rivals`, by a Gauss-Legendre rule of this many `nodes`."""
    low, high = _window(g, n, rivals)
    # An extra first node has no width, and stands for all the scores below the window.
    t, t_widths = (along(np.r_[0, part], len(shape_of(low, high))) for part in gauss_legendre(nodes))
    is_first = t == 0
    rival_score = low + (high - low) * (t * (1 + t) / 2)
    widths = (high - low) * (t_widths * (0.5 + t))

    log_tail = xp.once(log_q(rival_score))
    log_miss = xp.once(log_tail + xp.log(log1p_ratio(-xp.exp(log_tail))))  # ln(−ln Φ(rival_score))
    log_all_below = -xp.exp(rivals + log_miss)
    log_density = rivals - rival_score * rival_score / 2 - LOG_SQRT_2PI + xp.exp(log_miss)
    log_weights = xp.once(log_all_below + xp.where(is_first, 0, log_density + xp.log(widths + is_first)))

    sent_score = xp.once(sent_codeword_score(g, n, rival_score))
    log_successes, log_errors = log_tails(sent_score)
    log_success = xp.once(weighted_sum(Scaled(log_weights + log_successes, 1.0)).log())
    log_error = xp.once(
        weighted_sum(Scaled(log_weights + xp.where(is_first, NOTHING, log_errors), 1.0)).log()
    )
    # Where errors are rare the nodes follow them, and no longer resolve the successes.
    rarity = xp.maximum(1 - 2 * xp.exp(log_error), 0) ** 4
    success = xp.exp(log_success) + rarity * (1 - xp.exp(log_error) - xp.exp(log_success))
    log_success = xp.where(rarity > 0, xp.log(xp.where(rarity > 0, success, 1)), log_success)

    log_weights, sent_score, log_miss = xp.freeze((log_weights, sent_score, log_miss))
    score_slopes = (sent_score[2:] - sent_score[:-2]) / (log_miss[:-2] - log_miss[2:])
    log_terms = (log_weights - sent_score * sent_score / 2)[1:-1] - LOG_SQRT_2PI
    log_slope = weighted_sum(Scaled(log_terms, score_slopes)).log()
    return log_error - log_success, xp.exp(log_slope - log_error) + xp.exp(log_slope - log_success)
