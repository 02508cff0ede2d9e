"""What is known of a scheme and a code beyond their equations.

The engine gives right answers without these hints, by adaptive quadrature. With them it can place a short
rule where ψ has its features, and search only where the best eps or rate can lie.
"""

from fbljax.engine.hints import bounds, normal, tables
from fbljax.engine.hints.base import Hints
from fbljax.engine.hints.gap import Shifted
from fbljax.model.codes.normal import Normal
from fbljax.model.service import Service

_BY_SCHEME_AND_CODE = normal.KNOWN | bounds.KNOWN | tables.KNOWN


def hints_of(service: Service) -> Hints:
    """The hints for this service. They go by exact types, since a subclass may have another equation."""
    known = _BY_SCHEME_AND_CODE.get((service.kind, type(service.code)))
    if known is None:
        return bounds.ANY_CODE.get(service.kind, Hints)(service)
    if isinstance(service.code, Normal) and service.code.log_gap is not None:
        return Shifted(service, known, service.code.log_gap)
    return known(service)
