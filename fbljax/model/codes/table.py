"""A family of real codes, each known by its measured error curve."""

import contextlib
import hashlib
import warnings
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from fbljax.model.codes import bch
from fbljax.model.codes.base import ERROR_FREE, MOST_BACKOFF, Code, Snr
from fbljax.model.codes.choice import merit
from fbljax.model.codes.curves import Curve, fit_curve
from fbljax.model.codes.normal import log_snr_for
from fbljax.model.fading.base import NEPERS_PER_DB
from fbljax.model.parameters import checked, one_of
from fbljax.numerics.arrays import along, shape_of, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.tables import interpolate

_MOST_CODES = 256
_MOST_KNOTS = 512
_SAME_RATE = 5e-4  # a rate that was typed to four digits names a listed one


class _Knots(NamedTuple):
    """The knots of all the curves, one curve after the other along the first axis, at x = ln g."""

    x: Array
    backoff: Array
    per_curve: int


def _numbers(name: str, values: Any, low: float, high: float, wanted: str) -> np.ndarray:
    """A column as floats from `low` to `high`, or a ValueError. Only an error rate may be missing."""
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers") from None
    wrong = (array < low) | (array > high) | (np.isnan(array) & (name != "error"))
    if wrong.any():
        raise ValueError(f"{name} = {array[wrong][0]:g} is out of range: it must be {wanted}")
    return array


def _columns(error: np.ndarray, snr_db: np.ndarray, **others: np.ndarray) -> dict[str, np.ndarray]:
    """The table's columns, flat and without the rows whose error is missing.

    If `error` is a matrix, a vector other than the SNR has one value for each of its rows.
    """
    given = {name: x[:, None] if error.ndim == 2 and x.ndim == 1 else x for name, x in others.items()}
    given |= {"error": error, "snr_db": snr_db}
    try:
        arrays = np.broadcast_arrays(*given.values())
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in given.items() if x.shape)
        raise ValueError(f"the columns of the table differ in length: {shapes}") from None
    known = ~np.isnan(arrays[-2])
    if not known.any():
        raise ValueError("error has no values")
    return {name: x[known] for name, x in zip(given, arrays, strict=True)}


def _curve(rate: float, rows: dict[str, np.ndarray], least: float) -> Curve | None:
    """The checked curve of the rows of one rate, or None if that code never decodes."""
    x = rows["snr_db"] * NEPERS_PER_DB
    error = rows["error"]
    name = f"the code of rate {rate:.6g}"
    if np.ptp(rows["m"]) > 1e-6 * rows["m"][0]:
        raise ValueError(
            f"{name} is measured at several lengths, m = {rows['m'].min():g} to {rows['m'].max():g}: keep one"
        )
    count = np.unique(x).size
    if count < 2 or count > _MOST_KNOTS:
        raise ValueError(f"{name} has {count} SNR{'s' * (count > 1)}: a curve needs from 2 to {_MOST_KNOTS}")
    if error.min() == 1:
        warnings.warn(f"{name} never decodes at the SNRs measured, so it is left out", stacklevel=4)
        return None
    if error[x.argmax()] > error[x.argmin()] or 0 < error.min() == error.max():
        raise ValueError(f"the error of {name} does not fall as the SNR rises: are those its error rates?")
    curve = fit_curve(rate, rows["m"][0], x, error, rows.get("trials"), least)
    bits_over_capacity = rows["m"] * (rate - np.log2(1 + np.exp(x)))
    beyond = (bits_over_capacity > 4 + np.sqrt(rows["m"])) & (error < 0.05)
    if beyond.any():
        warnings.warn(
            f"{name} decodes at {x[beyond].min() / NEPERS_PER_DB:.3g} dB, where the capacity is only "
            f"{np.logaddexp(0, x[beyond].min()) / LN2:.3g}: check that the SNR is Es/N0 of a complex symbol, "
            "and that the errors are those of blocks",
            stacklevel=4,
        )
    return curve


class CodeTable(Code):
    """Measured curves of the block error rate, one for each code. `read_codes` reads them from a file.

    The arguments are the columns of a table, in which rows of one rate make one curve. Or `error` is a matrix
    with a row for each code and a column for each SNR.

    Args:
        snr_db: Es/N0 of a complex symbol.
        error: the share of blocks that were lost. A zero means that none was seen.
        m: the length of a codeword in complex channel uses: n/2 for a binary code of n bits over QPSK.
        k, rate: its information bits, or those over `m`. Give one.
        trials: the blocks that were tried. With it, a point of under five errors counts as not measured.

    `.rates` and `.lengths` list the codes, by rising rate.

    >>> import fbljax as fbl
    >>> code = fbl.CodeTable(snr_db=[2, 3, 4], error=[0.1, 8e-3, 1.4e-4], k=64, m=64)
    >>> print(f"{fbl.error_probability(m=64, snr_db=2.5, rate=1, code=code):.3f}")
    0.033
    """

    accuracy: ClassVar[float] = 1e-3
    meets_error: ClassVar[bool] = False
    may_be_negative: ClassVar[bool] = False
    derived_from: ClassVar[dict[str, tuple[str, ...]]] = {}  # `at_error` and `best` follow any `backoff`

    def __init_subclass__(cls) -> None:
        if cls.rate is not Code.rate:
            raise TypeError(
                f"{cls.__name__} cannot define rate: a table has only its listed rates. Define backoff, "
                "which gives the error of each"
            )

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        with contextlib.suppress(ValueError):  # JAX refuses to register a class twice
            jax.tree_util.register_static(cls)
        return object.__new__(cls)

    def __init__(
        self, *, snr_db: Any, error: Any, m: Any, k: Any = None, rate: Any = None, trials: Any = None
    ) -> None:
        name = one_of(k=k, rate=rate)
        most = np.finfo(float).max
        optional = {name: rate if k is None else k} | ({} if trials is None else {"trials": trials})
        rows = _columns(
            _numbers("error", error, 0, 1, "a share from 0 to 1"),
            checked("snr_db", snr_db),
            m=checked("m", m),
            **{key: _numbers(key, x, 1e-12, most, "finite and above zero") for key, x in optional.items()},
        )
        rates = rows["rate"] if k is None else rows["k"] / rows["m"]
        distinct = np.unique(rates)
        if distinct.size > _MOST_CODES:
            raise ValueError(f"the table has {distinct.size:,} rates, and at most {_MOST_CODES} are allowed")
        least = rows["error"][rows["error"] > 0].min(initial=1)
        curves = []
        for one in distinct:
            curve = _curve(float(one), {key: x[rates == one] for key, x in rows.items()}, least)
            if curve:
                curves.append(curve)
        if not curves:
            raise ValueError("no code of the table ever decodes")
        self._keep(curves)

    @classmethod
    def bch(cls, n: int = 255) -> Self:
        """The binary BCH codes of `n` bits, over QPSK with hard decisions. Their own length is m = n/2."""
        table = cls(**bch.columns(n))
        table.name = f"bch:{n}" if cls is CodeTable else f"{cls.__name__}.bch({n})"
        table.measured[:] = (-np.inf, np.inf)
        return table

    def _keep(self, curves: list[Curve]) -> None:
        """Store the curves as arrays. A short one gets more knots along its last stretch, to fill its row."""
        count = max(curve.x.size for curve in curves)

        def padded(y: np.ndarray) -> np.ndarray:
            return np.r_[y[:-2], np.linspace(y[-2], y[-1], count - y.size + 2)]

        self.rates = np.array([curve.rate for curve in curves])
        self.lengths = np.array([curve.length for curve in curves])
        self.measured = np.array([curve.measured for curve in curves])
        self._x = np.array([padded(curve.x) for curve in curves])
        self._backoffs = np.array([padded(curve.backoff) for curve in curves])
        parts = (self.rates, self.lengths, self._x, self._backoffs)
        # Rounded, so that a store's identity does not rest on a library's last digit.
        self.digest = hashlib.sha256(b"".join(x.astype("<f4").tobytes() for x in parts)).hexdigest()[:16]
        self.name = f"{type(self).__name__}({len(curves)} code{'s' * (len(curves) > 1)})"
        self.is_strict = False

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        if type(self) is not CodeTable:  # a subclass may hold more than its curves
            return self is other
        return type(other) is CodeTable and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple:
        return self._x.tobytes(), self.digest, self.measured.tobytes(), self.is_strict

    @property
    def cost(self) -> int:
        return 2 + self.rates.size

    def as_measured(self) -> Self:
        """The same codes at their worst where they were not measured: no better beyond, and lost before."""
        return self.with_attributes(is_strict=True)

    def _knots(self, length: Array) -> _Knots:
        """The knots for this length. At another than its own, each keeps its gap to the approximation."""
        x, backoff, rates, own = (
            xp.array(y).reshape(len(y), -1, *[1] * np.ndim(length))
            for y in (self._x, self._backoffs, self.rates, self.lengths)
        )
        if not xp.known(length == own):
            x = x + (log_snr_for(rates, length, backoff) - log_snr_for(rates, own, backoff))
            x = xp.maximum.accumulate(x, 1) + 1e-9 * backoff
        return _Knots(x.reshape(-1, *x.shape[2:]), backoff.reshape(-1, *backoff.shape[2:]), self._x.shape[1])

    def _places(self, *arrays: Array) -> Array:
        """The place of every code in the list, along a new axis in front of these arrays."""
        return along(np.arange(self.rates.size), len(shape_of(*arrays)))

    def _on_curve(self, code: Array, snr: Snr, length: Array) -> Array:
        """The backoff that the curve at this place in the list gives."""
        knots = self._knots(length)
        x = xp.log(snr.g + 1e-300)
        backoff = interpolate(x, knots.x, knots.backoff, code * knots.per_curve, knots.per_curve)
        backoff = xp.clip(backoff, -MOST_BACKOFF, MOST_BACKOFF)
        if not self.is_strict:
            return backoff
        least, most = (xp.array(y)[code] for y in np.clip(self.measured, -MOST_BACKOFF, MOST_BACKOFF).T)
        return xp.where(backoff < least - 1e-9, -MOST_BACKOFF, xp.minimum(backoff, most))

    def thresholds(self, length: Array, backoff: Array, code: Array | None = None) -> Array:
        """The ln g at which the code at this place has this backoff; or each code, along a new first axis."""
        knots = self._knots(length)
        code = self._places(length, backoff) if code is None else code
        x = interpolate(backoff, knots.backoff, knots.x, code * knots.per_curve, knots.per_curve)
        return xp.where(backoff > xp.array(self.measured[:, 1])[code] + 1e-9, 200, x) if self.is_strict else x

    def code_for(self, rate: Array) -> Array:
        """The place in the list of the code whose rate is nearest."""
        return xp.abs(along(self.rates, np.ndim(rate)) - rate).argmin(0)

    def offered(self, rate: Array) -> Array:
        listed = xp.array(self.rates)[self.code_for(rate)]
        return xp.where(xp.abs(rate - listed) <= _SAME_RATE * listed, listed, xp.nan)

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        return self._on_curve(self.code_for(rate), snr, length)

    def _listed_backoff(self, code: Array, snr: Snr, length: Array) -> Array:
        """`backoff` of the code at this place in the list, which a subclass may have changed."""
        if type(self).backoff is CodeTable.backoff:
            return self._on_curve(code, snr, length)
        return self.backoff(snr, length, xp.array(self.rates)[code])

    def at_error(self, snr: Snr, length: Array, backoff: Array) -> tuple[Array, Array]:
        codes = self._places(snr.g, length, backoff)
        if type(self).backoff is CodeTable.backoff:
            is_good_enough = xp.log(snr.g + 1e-300) >= self.thresholds(length, backoff, codes)
        else:
            is_good_enough = self._listed_backoff(codes, snr, length) >= backoff
        highest = xp.where(is_good_enough, codes, -1).max(0)
        sends = highest >= 0
        code = xp.maximum(highest, 0)
        own = self._listed_backoff(code, snr, length)
        return xp.where(sends, xp.array(self.rates)[code], 0), xp.where(sends, own, ERROR_FREE)

    def best(self, snr: Snr, length: Array, decay: Array) -> tuple[Array, Array]:
        codes = self._places(snr.g, length, decay)
        rates = xp.array(self.rates)
        backoffs = self._listed_backoff(codes, snr, length)
        code = xp.freeze(merit(rates[codes], backoffs, decay)).argmax(0)
        return rates[code], xp.pick(backoffs, code[None])[0]
