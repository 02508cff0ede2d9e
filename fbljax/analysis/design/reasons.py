"""Why a target is impossible, in words."""

from typing import Any

from fbljax.analysis.design.comparison import Cause, Obstacle
from fbljax.analysis.design.units import Units, size_text


def reason(obstacle: Obstacle, arguments: dict[str, Any], units: Units) -> str:
    cause, empty = obstacle.cause, obstacle.empty_share
    if cause is Cause.ERRORS:
        return (
            f"Decoding errors alone miss the target, at any SNR and traffic: at eps {arguments['eps']:g}, "
            f"everything sent in {units.delay_text(arguments['delay'])} is lost with probability "
            f"{obstacle.all_lost:.3g}. Choose an eps below {obstacle.eps_limit:.3g}, more codewords or a "
            "longer delay."
        )
    if cause is Cause.SLOW_RATE:
        rate = units.rate_text(arguments["rate"])
        return f"The fixed rate, {rate}, must be above the traffic, or the queue never drains."
    remedies = ["a lower rate"] * isinstance(arguments.get("rate"), float)
    if cause is Cause.PACKET:
        packet, delay = size_text(arguments["traffic"].bits), units.delay_text(arguments["delay"])
        remedies = ["a higher SNR"] * ("snr_db" in arguments) + ["a higher rate"] * bool(remedies)
        remedies += ["a lower eps"] * isinstance(arguments.get("eps"), float)
        return (
            f"{'This SNR does not deliver' if 'snr_db' in arguments else 'No SNR up to 200 dB delivers'} a "
            f"packet of {packet} within {delay} often enough. Try "
            f"{_either([*remedies, 'smaller packets', 'more bandwidth', 'a longer delay'])}."
        )
    if "violation" not in arguments:
        return (
            "The queue is unstable: the traffic is more than the link carries on average at this SNR. Try "
            f"{_either(['a higher SNR', *remedies, 'less traffic'])}."
        )
    if "arrival_rate" in arguments:
        if cause is Cause.OVERLOAD:
            remedies += ["a lower eps"] * isinstance(arguments.get("eps"), float)
            return (
                "The traffic is more than the link carries on average at any SNR up to 200 dB, whatever the "
                f"delay. Try {_either(['less traffic', *remedies, 'more bandwidth'])}."
            )
        return (
            "No SNR up to 200 dB carries this traffic: too many blocks deliver too little, and the target "
            f"allows at most {empty:.3g} of them to deliver nothing. Try less traffic or a longer delay."
        )
    remedies += ["constant power"] * (arguments["power"] == "tang-zhang")
    remedies += ["a longer delay"] * (cause is not Cause.OVERLOAD)
    return (
        "At this SNR no traffic meets it: too many blocks deliver nothing, through deep fades or decoding "
        f"errors. The target allows at most {empty:.3g} of them. Try {_either(['a higher SNR', *remedies])}."
    )


def _either(remedies: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(remedies[:-1]), remedies[-1]]))
