"""What is known of a scheme beyond its equation. The engine is right without it, and faster with it."""

from fbljax.engine.hints.base import Hints
from fbljax.engine.hints.normal import KNOWN
from fbljax.model.service import Service


def hints_of(service: Service) -> Hints:
    """Looked up by exact types: a subclass with another equation must not inherit them."""
    return KNOWN.get((service.kind, type(service.code)), Hints)(service)
