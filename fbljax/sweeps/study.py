"""`sweep`: the effective rate over a grid."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from fbljax.analysis.design.slips import warn_of_slips
from fbljax.model.codes.base import Code
from fbljax.model.fading.base import Fading
from fbljax.model.rules import GaussLaguerre
from fbljax.model.traffic import Packets
from fbljax.sweeps.cluster import tasks
from fbljax.sweeps.dataset import assemble, describe_sweep, require_memory
from fbljax.sweeps.plan import make_plan
from fbljax.sweeps.recheck import recheck, sampling, warn
from fbljax.sweeps.run import run_in_memory
from fbljax.sweeps.spec import specify
from fbljax.sweeps.store import streaming
from fbljax.sweeps.store.chunks import Tally
from fbljax.sweeps.store.lazy import open_dataset
from fbljax.sweeps.store.reading import store_path


def sweep(
    *,
    theta: ArrayLike | None = None,
    delay: ArrayLike | None = None,
    violation: ArrayLike | None = None,
    arrival_rate: ArrayLike | None = None,
    traffic: Packets | None = None,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    eps: ArrayLike | str | None = None,
    rate: ArrayLike | str | None = None,
    ideal: bool = False,
    codewords: ArrayLike = 1,
    fading: Fading | Sequence[Fading] | None = None,
    doppler: ArrayLike | None = None,
    power: Any = "constant",
    code: Code | str | Sequence[Code | str] = "normal",
    clip: bool | Sequence[bool] = False,
    log_term: bool | Sequence[bool] = False,
    rule: GaussLaguerre | Sequence[GaussLaguerre | None] | None = None,
    bandwidth: float | None = None,
    gradient: str | Sequence[str] = (),
    dtype: DTypeLike = "float64",
    backend: str = "auto",
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: Callable[[int, int], None] | None = None,
    **setting: Any,
) -> xr.Dataset:
    """The effective rate at every combination of the parameters, computed on all local devices.

    The parameters and their units are those of `effective_rate`. A sequence becomes a dimension, and a
    scalar a scalar coordinate. A few points are recomputed with a finer rule: the error is in the
    attributes, and a warning says if it is larger than promised.

    Args:
        delay: a delay target in place of `theta`. Give two of `snr_db`, `arrival_rate` and `violation`. The
            variables are then the third, `theta`, the optimum, and `feasible` or, with a violation, `stable`.
            `eps` is "optimal" by default, and negative rates are always clipped.
        traffic: `Periodic` or `Poisson` packets, whose `bits` can be an axis.
        doppler: the largest Doppler shift in cycles a block, for Rayleigh or Nakagami fading. Each point gets
            the correlation that stands in for Clarke's model there, as in `design`. Gradients hold it fixed.
        bandwidth: in hertz. It changes no number, but `plot` then shows delays in seconds and rates in bit/s.
        eps, rate, ideal: give one. "optimal" finds the best eps or rate at each point, and adds the
            variables `eps_opt` or `rate_opt`, and `converged`. `eps="adaptive"` chooses both at each gain.
        gradient: names of parameters. Each adds `grad_<name>`, the derivative of the result by it.
        dtype: "float64", or "float32" for a GPU with slow float64. JAX's own setting has no effect.
        backend: "jax" compiles the work, and "numpy" interprets it, which starts at once. "auto" compiles
            large work, and what only JAX can do. The attribute `backend` records what ran.
        store: a path that ends in .zarr. Results go there chunk by chunk, and come back as Dask arrays.
            The same call again computes only what is missing. One sweep writes to a store at a time. Needs
            the `cluster` extra.
        client: a `dask.distributed.Client`, whose workers then do the work. They must all see `store`.
        progress: called with the points done and their total, as the work goes on.

    Returns:
        A Dataset with `effective_rate` in bits per complex channel use.

    >>> import fbljax as fbl
    >>> ds = fbl.sweep(theta=[0, 0.001, 0.01], m=1000, snr_db=0, eps="optimal")
    >>> ds.effective_rate.values.round(4)
    array([0.775 , 0.6256, 0.2248])
    """
    spec = specify(locals())
    if client is not None:
        tasks.require_client(client)
    warn_of_slips(spec.numbers)
    plan, total = make_plan(spec, backend), Tally()
    described = describe_sweep(spec) | {"backend": plan.backend}

    def advance(tally: Tally) -> None:
        total.update(tally)
        if progress:
            progress(total["points"], spec.size)

    if store is None:
        require_memory(spec)
        advance(Tally())
        with sampling(plan) as samples:
            results = run_in_memory(plan, advance) if client is None else tasks.gather(plan, client, advance)
            attrs = described | recheck(plan, samples, lambda name, index: results[name][index])
        warn(attrs, total)
        return assemble(spec, plan.dims, results, attrs)

    with streaming.opened(store_path(store), plan) as (stored, done):
        advance(done)
        if done["points"] < spec.size:
            streaming.fill(stored, plan, client, advance)
        with sampling(plan) as samples:
            attrs = described | recheck(
                plan, samples, lambda name, index: stored.read(name, dict(zip(plan.dims, index, strict=True)))
            )
        streaming.finish(stored, attrs)
        warn(attrs, stored.tally())
        return open_dataset(stored)
