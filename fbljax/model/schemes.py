"""Schemes: what a transmitter sends at each received SNR. A subclass states that, and nothing else."""

from typing import Any, ClassVar

from jax import Array

from fbljax.model.codes.base import CERTAIN, Code, Snr
from fbljax.numerics.arrays import xp
from fbljax.numerics.special import q_function

SCHEMES: dict[str, type["Scheme"]] = {}  # by the name of the argument that chooses each


class Scheme:
    """Codewords of one `code` and `length`. `setting` stands for the value of the scheme's `parameter`."""

    label: ClassVar[str]
    parameter: ClassVar[str | None] = None  # its free choice, a name in `PARAMETERS`
    holds: ClassVar[str | None] = None  # "error" or "rate", if that is the same at every SNR
    follows_theta: ClassVar[bool] = False  # whether `send` depends on `decay`
    uses_code: ClassVar[bool] = True

    def __init__(self, code: Code, length: Any, setting: Any, decay: Any = None) -> None:
        self.code, self.length, self.setting, self.decay = code, length, setting, decay

    def __init_subclass__(cls) -> None:
        if cls.parameter:
            SCHEMES.setdefault(cls.parameter, cls)
        if "send" in vars(cls) and "with_slopes" not in vars(cls):  # a parent's would be of another equation
            cls.with_slopes = Scheme.with_slopes  # type: ignore[method-assign]

    def send(self, snr: Snr) -> tuple[Array, Array]:
        """The rate of a codeword, and the backoff of its error probability."""
        raise NotImplementedError

    def held(self) -> Array:
        """The rate or the backoff that it `holds`."""
        return self.send(Snr(xp.ones(()), xp.ones(())))[self.holds == "error"]

    def with_slopes(self, x: Array) -> tuple[tuple, tuple]:
        """`send` at x = ln g, and its derivatives by x. A closed form is optional, and faster."""
        return xp.slope(lambda x: self.send(Snr.from_log(x)), x)

    @staticmethod
    def setting_of(value: Array, /) -> Array:
        return value

    @staticmethod
    def value_of(setting: Array, /) -> Array:
        return setting


class VariableRate(Scheme):
    """The rate follows the SNR at a fixed error probability. The setting is its backoff."""

    label, parameter, holds = "variable rate", "eps", "error"
    value_of = staticmethod(q_function)

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return self.code.at_error(snr, self.length, self.setting)

    def held(self) -> Array:
        return self.setting

    def with_slopes(self, x: Array) -> tuple[tuple, tuple]:
        return self.send(snr := Snr.from_log(x)), (self.code.rate_slope(snr, self.length, self.setting), 0.0)

    @staticmethod
    def setting_of(value: Array, /) -> Array:
        return xp.once(xp.q_inverse(value))


class FixedRate(Scheme):
    """The error probability follows the SNR at a fixed rate."""

    label, parameter, holds = "fixed rate", "rate", "rate"

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return self.held(), self.code.backoff(snr, self.length, self.setting)

    def held(self) -> Array:
        return self.code.offered(self.setting)


class Adaptive(Scheme):
    """At each SNR, the rate and the error that make ψ least."""

    label, follows_theta = "adaptive rate", True

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return self.code.best(snr, self.length, self.decay)


class Ideal(Scheme):
    """Shannon's capacity, with no errors."""

    label, holds, uses_code = "ideal", "error", False

    def send(self, snr: Snr) -> tuple[Array, Array]:
        return snr.capacity, xp.full_like(self.setting, CERTAIN)
