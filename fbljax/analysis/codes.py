"""The argument `code`, and what it cannot be combined with."""

import functools
from typing import Any

import numpy as np

from fbljax.model.codes.base import Code
from fbljax.model.codes.bounds import Achievable, Converse
from fbljax.model.codes.normal import Normal
from fbljax.model.codes.table import CodeTable
from fbljax.model.schemes import Scheme
from fbljax.numerics.arrays import on_host, xp
from fbljax.numerics.trees import is_traced

_NAMED = {"normal": Normal(), "converse": Converse(), "achievable": Achievable()}
_bch = functools.cache(CodeTable.bch)


def named_code(code: Any) -> Code:
    """The code that the argument `code` is or names."""
    if isinstance(code, Code):
        return code
    if isinstance(code, str) and code in _NAMED:
        return _NAMED[code]
    if isinstance(code, str) and (code == "bch" or (code.startswith("bch:") and code[4:].isdecimal())):
        return _bch(int(code[4:] or 255))
    advice = " For a function, use fbljax.CustomCode(function)." * callable(code)
    raise ValueError(
        f'code = {code!r} is not valid: it must be "normal", "converse", "achievable", "bch", or a code such '
        f"as fbljax.Normal(gap_db=1) or fbljax.read_codes(path).{advice}".rstrip(".")
    )


def choose_code(code: Any, log_term: bool, scheme: type[Scheme]) -> Code:
    """The code with any `log_term` put in, or a ValueError if the scheme has no use for them."""
    code = named_code("normal" if code is None else code)
    if log_term and not scheme.uses_code:
        raise ValueError("log_term corrects the rate of short codes, so it has no meaning for the ideal link")
    is_normal = isinstance(code, Normal) and code.has_equation_of(Normal)
    has_log_term = isinstance(code, Normal) and code.log_term
    if not scheme.uses_code and (not is_normal or code.parameters or has_log_term):
        raise ValueError(f"code = {code} has no meaning for the ideal link, which has Shannon's rate")
    if log_term and not is_normal:
        raise ValueError(f"log_term belongs to the normal approximation, so it has no meaning with {code}")
    return code.with_attributes(log_term=True) if log_term else code


def require_optimal_power_serves(scheme: type[Scheme], code: Code) -> None:
    """Refuse a service whose shape the optimal power policy does not know."""
    if not (isinstance(code, Normal) and code.has_equation_of(Normal)) or scheme.follows_theta:
        raise ValueError(
            f"optimal power is not available with {scheme.label if scheme.follows_theta else code}: its "
            "policy needs a service that is convex and then concave in the SNR, as the normal "
            'approximation is at one eps or rate. Use "tang-zhang" or your own function'
        )
    if code.log_term:
        raise ValueError(
            "optimal power has no meaning with log_term: that term pays for any power above zero, so the "
            "best policy would collect it with vanishing power"
        )


def require_offered(code: Code, rate: Any) -> None:
    """Refuse a rate that no code of a table has."""
    if not isinstance(code, CodeTable) or rate is None or is_traced(rate):
        return
    with on_host():
        rates = xp.ravel(rate).astype(float)
        unlisted = np.isnan(code.offered(rates))
    if unlisted.any():
        nearest = np.sort(code.rates[np.argsort(np.abs(code.rates - rates[unlisted][0]))[:6]])
        raise ValueError(
            f"rate = {rates[unlisted][0]:g} is not that of a code in {code}: the nearest are "
            f'{", ".join(f"{x:.5g}" for x in nearest)}. rate="optimal" picks the best'
        )
