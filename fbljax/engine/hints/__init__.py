"""What is known of a scheme beyond its equation. The engine is right without it, and faster with it."""

from fbljax.engine.hints import bounds, normal, tables
from fbljax.engine.hints.base import Hints
from fbljax.engine.hints.gap import Shifted
from fbljax.model.codes.normal import Normal
from fbljax.model.service import Service

_KNOWN = normal.KNOWN | bounds.KNOWN | tables.KNOWN


def hints_of(service: Service) -> Hints:
    """Looked up by exact types: a subclass with another equation must not inherit them."""
    known = _KNOWN.get((service.kind, type(service.code)))
    if known and isinstance(service.code, Normal) and service.code.log_gap is not None:
        return Shifted(service, known)
    return (known or bounds.ANY_CODE.get(service.kind, Hints))(service)
