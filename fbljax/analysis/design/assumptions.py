"""What a design takes for granted, in words and in the user's units."""

from typing import Any

from fbljax.analysis.design.units import Units, per_second_text, seconds_text
from fbljax.model.fading.base import Fading
from fbljax.model.fading.laws import NoFading, Rayleigh


def _fading(law: Fading, doppler: float | None, units: Units) -> str:
    block = seconds_text(units.m / units.bandwidth) if units.bandwidth else f"{units.m:.10g} channel uses"
    if law.parameters.get("correlation"):
        text = f"a gain that holds for {block} and is correlated with the one before"
    elif doppler:
        text = f"Clarke's fading at {units.shift_text(doppler)}, with a gain that holds for {block}"
    elif law.chain():
        text = f"a gain that holds for {block} and depends only on the one before"
    else:
        text = f"a fresh, independent fade every {block}"
    if units.bandwidth:
        text += f", the same across {per_second_text(units.bandwidth, 'Hz')}"
    if law.branches > 1:
        text += f", on {law.branches:g} independent branches"
    return text


def assumptions(link: dict[str, Any], units: Units) -> str:
    """`link` holds the arguments of `design`, with one value each."""
    law = Rayleigh() if link["fading"] is None else link["fading"]
    feedback = "feedback is free and instant"
    if isinstance(law, NoFading):
        return f"This assumes no fading, and that both ends know the SNR. {feedback.capitalize()}."
    follows_gain = "rate" not in link or link["power"] != "constant"
    known = "each gain before it sends" if follows_gain else "only the gain's statistics"
    return (
        f"This assumes {_fading(law, link.get('doppler'), units)}. The transmitter knows {known}, the "
        f"receiver knows the channel without pilots, and {feedback}."
    )
