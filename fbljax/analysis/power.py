"""The policy that a link's `power` option stands for."""

from jax import Array

from fbljax.analysis.averaging import rate_under
from fbljax.analysis.link import Link
from fbljax.model.policies import Constant, Policy


def allocate(link: Link) -> Policy:
    return Constant(link.log_snr)


def link_rate(link: Link) -> Array:
    """The effective rate of one link."""
    return rate_under(link, allocate(link))
