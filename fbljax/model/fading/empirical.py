"""A fading law made of measured gains."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fbljax.model.fading.base import Atoms, Discrete
from fbljax.model.fading.gains import flat_gains, unit_mean
from fbljax.model.fading.markov import States, fit_states
from fbljax.model.parameters import one_number
from fbljax.numerics.samples import Graded, condense, grade
from fbljax.numerics.smoothing import Smoothed, smooth
from fbljax.numerics.trees import is_traced


class _Trace(NamedTuple):
    """What the means over a trace need. Its fields are what the law's methods of these names return."""

    atoms: Atoms
    smoothed: Smoothed | None = None
    handful: Any = 0.0
    graded: Graded | None = None
    chain: States | None = None


def _positions(gains: Any, given: Any) -> np.ndarray | None:
    """The places in time of the gains that are not masked, or None if the trace has no gaps."""
    if given is None and not np.ma.is_masked(gains):
        return None
    positions = np.arange(np.size(gains)) if given is None else np.asarray(given)
    if (
        positions.shape != (np.size(gains),)
        or positions.dtype.kind not in "iu"
        or (positions[1:] <= positions[:-1]).any()
    ):
        raise ValueError("positions is not valid: it must be rising integers, one for each gain")
    positions = positions[~np.ma.getmaskarray(gains).ravel()].astype(np.int64)
    return positions if positions[-1] - positions[0] >= positions.size else None


class Empirical(Discrete):
    """Each of the measured linear power `gains` is equally likely. They are rescaled to unit mean.

    Zero gains are legal. Up to 8,192 distinct values are averaged exactly; more are condensed into as many
    weighted ones, which keeps results within 1e-6 of the plain sample average. `gains` holds the rescaled
    samples in their order, as long as the law has not passed through a JAX transformation.

    With `memory`, blocks are not independent, but follow a Markov chain fitted to the samples in their order.
    `samples_per_block` is the block time over the time between samples. Below one, the channel is taken to
    stay in a sample's state until the next, and to be no faster than the trace shows. A gap is no
    transition: mask the missing gains, or give the `positions` of the samples in time, as rising integers.

    >>> import fbljax as fbl
    >>> law = fbl.Empirical([0, 2, 4])
    >>> print(f"{fbl.ideal_effective_rate(theta=0, m=100, snr=1, fading=law):.4f}")  # mean of log2(1 + z)
    0.8617
    """

    def __init__(
        self, gains: Any, *, memory: bool = False, samples_per_block: float = 1, positions: Any = None
    ) -> None:
        super().__init__()
        lag = one_number("samples_per_block", samples_per_block)
        if not isinstance(memory, int | np.bool_ | np.integer) or memory not in (0, 1):
            raise ValueError(f"memory = {memory!r} is not valid: it must be True or False")
        if lag != 1 and not memory:
            raise ValueError("samples_per_block has no meaning for independent blocks: add memory=True")
        if positions is not None and not memory:
            raise ValueError("positions has no meaning for independent blocks: add memory=True")
        if is_traced(gains):
            if memory:
                raise ValueError(
                    "memory=True sorts the samples into states, so they cannot be traced: fit the law "
                    "outside jit or grad, or use MarkovFading"
                )
            z = flat_gains(jnp.asarray(gains, float))
            z = jnp.where((z >= 0).all() & (z > 0).any(), z, jnp.nan)
            log_gains = jnp.where(z == 0, -jnp.inf, jnp.log(jnp.where(z == 0, 1, z) / z.mean()))
            self.data = _Trace(Atoms(log_gains, jnp.full_like(z, -np.log(z.size))))
            return
        self.gains = unit_mean(gains)
        self.gains.flags.writeable = False
        values, counts = np.unique(self.gains, return_counts=True)
        handful = min(5, self.gains.size // 4) / self.gains.size
        with np.errstate(divide="ignore"):
            points, weights = condense(np.log(values), counts / self.gains.size)
            # Padding to a power of two lets traces of about the same length share a compilation.
            padding = (0, max(1 << (points.size - 1).bit_length(), 16) - points.size)
            atoms = Atoms(np.pad(points, padding, "edge"), np.log(np.pad(weights, padding)))
        if memory:
            self.samples_per_block = lag
            chain = fit_states(self.gains, np.pad(weights, padding), lag, _positions(gains, positions))
            self.data = _Trace(atoms, handful=handful, chain=chain)
            return
        exact = values.size == points.size
        smoothed = smooth(points, weights, exact) if points.size > 32 else None
        self.data = _Trace(atoms, smoothed, handful, None if exact else grade(points, weights))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle only notes whether there are graded rules, which are large and quick to make again."""
        return vars(self) | {"data": self.data._replace(graded=self.data.graded is not None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        trace = _Trace(*state["data"])
        points, log_weights = trace.atoms
        graded = grade(np.asarray(points), np.exp(log_weights)) if trace.graded else None
        vars(self).update(state, data=trace._replace(graded=graded))

    def __repr__(self) -> str:
        parts = [f"{self.gains.size} gains"] if "gains" in vars(self) else []
        return f"{type(self).__name__}({', '.join(parts + ['memory=True'] * bool(self.data.chain))})"

    def chain(self) -> States | None:
        return self.data.chain

    def atoms(self) -> Atoms:
        return self.data.atoms

    def smoothed(self) -> Smoothed | None:
        return self.data.smoothed

    def deepest_fades_share(self) -> Any:
        """The probability of the few deepest fades: five samples, or a quarter of a very short trace."""
        return self.data.handful

    def graded(self) -> Graded | None:
        return self.data.graded
