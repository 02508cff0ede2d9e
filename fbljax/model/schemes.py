"""Schemes: what a transmitter sends at each received SNR."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from jax import Array

from fbljax.model.codes.base import ERROR_FREE, Code, Snr
from fbljax.model.shortcuts import drop_outdated, is_outdated
from fbljax.numerics.arrays import xp
from fbljax.numerics.special import q_function

SCHEMES: dict[str, type["Scheme"]] = {}  # by the name of the argument that chooses each

_DERIVED_FROM_SEND = ("holds", "held", "uses_code", "with_slopes", "send_for_psi", "may_be_negative")


class Scheme(ABC):
    """A rule for each codeword's rate. A subclass states its `label`, its `parameter` and `send`.

    The other attributes are shortcuts. A subclass that changes `send` loses those of its parent.

    Args:
        length: the complex channel uses of a codeword.
        setting: the value of the scheme's `parameter`, as `setting_of` gives it.
        decay: theta·length, for a scheme that `follows_theta`.
    """

    label: ClassVar[str]  # its name in a result
    parameter: ClassVar[str | None] = None  # its free choice, a name in `PARAMETERS`
    holds: ClassVar[str | None] = None  # "error" or "rate", if that is the same at every SNR
    follows_theta: ClassVar[bool] = False  # whether `send` depends on `decay`
    uses_code: ClassVar[bool] = True

    def __init__(self, code: Code, length: Any, setting: Any, decay: Any = None) -> None:
        self.code = code
        self.length = length
        self.setting = setting
        self.decay = decay

    def __init_subclass__(cls) -> None:
        if cls.parameter:
            SCHEMES.setdefault(cls.parameter, cls)
        if is_outdated(cls, "label", ["send"]):
            cls.label = cls.__name__
        drop_outdated(cls, Scheme, dict.fromkeys(_DERIVED_FROM_SEND, ("send",)))

    @abstractmethod
    def send(self, snr: Snr) -> tuple[Array, Array]:
        """A codeword's rate in bits per complex channel use, and its backoff: Q⁻¹ of its error."""

    def send_for_psi(self, snr: Snr) -> tuple[Array, Array]:
        """`send`, with derivatives that need be right only for ψ at this `decay`."""
        return self.send(snr)

    def held(self) -> Array:
        """The rate, or the backoff, that the scheme `holds` at every SNR."""
        rate, backoff = self.send(Snr(xp.ones(()), xp.ones(())))
        return backoff if self.holds == "error" else rate

    def with_slopes(self, x: Array) -> tuple[tuple, tuple]:
        """The rate and the backoff at x = ln g, and their derivatives by x."""
        return xp.slope(lambda x: self.send(Snr.from_log(x)), x)

    @classmethod
    def may_be_negative(cls, code: Code) -> bool:
        """Whether it can send a negative rate with this code, so that `clip` matters."""
        return cls.holds != "rate"

    @staticmethod
    def setting_of(value: Array, /) -> Array:
        """The `setting` that stands for this value of the `parameter`."""
        return value

    @staticmethod
    def value_of(setting: Array, /) -> Array:
        """The inverse of `setting_of`."""
        return setting


class VariableRate(Scheme):
    """The rate follows the SNR at a fixed error probability `eps`. The setting is Q⁻¹(eps)."""

    label = "variable rate"
    parameter = "eps"
    holds = "error"
    value_of = staticmethod(q_function)

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return self.code.at_error(snr, self.length, self.setting)

    def held(self) -> Array:
        return self.setting

    def with_slopes(self, x: Array) -> tuple[tuple, tuple]:
        snr = Snr.from_log(x)
        return self.send(snr), (self.code.rate_slope(snr, self.length, self.setting), 0.0)

    @classmethod
    def may_be_negative(cls, code: Code) -> bool:
        return code.may_be_negative

    @staticmethod
    def setting_of(value: Array, /) -> Array:
        return xp.once(xp.q_inverse(value))


class FixedRate(Scheme):
    """The error probability follows the SNR at a fixed `rate`, which is the setting."""

    label = "fixed rate"
    parameter = "rate"
    holds = "rate"

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return self.code.offered(self.setting), self.code.backoff(snr, self.length, self.setting)

    def held(self) -> Array:
        return self.code.offered(self.setting)


class Adaptive(Scheme):
    """At each SNR, the rate and the error that make ψ least."""

    label = "adaptive rate"
    follows_theta = True

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return self.code.best(snr, self.length, self.decay)

    def send_for_psi(self, snr: Snr) -> tuple[Array, Array]:
        return self.code.best_for_psi(snr, self.length, self.decay)

    @classmethod
    def may_be_negative(cls, code: Code) -> bool:
        return False


class Ideal(Scheme):
    """Shannon's capacity, with no errors."""

    label = "ideal"
    holds = "error"
    uses_code = False

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return snr.capacity, xp.full_like(self.setting, ERROR_FREE)

    @classmethod
    def may_be_negative(cls, code: Code) -> bool:
        return False
