"""A new scheme, law or code states its equation, and works everywhere with no change to the package."""

from typing import Any

import jax
import numpy as np
import pytest
from oracle import assert_close
from scipy import optimize, special, stats

import fbljax as fbl
from fbljax.model.codes.base import Code
from fbljax.model.fading.base import Continuous
from fbljax.model.fading.received import ReceivedSnr
from fbljax.model.parameters import PARAMETERS, Parameter
from fbljax.model.schemes import SCHEMES, Scheme
from fbljax.numerics.arrays import xp
from fbljax.numerics.trees import pytree


class ShareOfCapacity(Scheme):
    """Send at a share of the capacity, so that both the rate and the error follow the fading."""

    label, parameter = "share of capacity", "share"

    def send(self, snr):
        rate = self.setting * snr.capacity
        return rate, self.code.backoff(snr, self.length, rate)


class Weibull(Continuous):
    def __init__(self, *, steepness):
        super().__init__(steepness=steepness)

    def log_density_at(self, u, z):
        t = self.steepness * (u + xp.lgamma(1 + 1 / self.steepness))
        return xp.log(self.steepness) + t - xp.exp(xp.minimum(t, 50))


@pytree
class Inefficient(Code):
    """A share of the capacity, less one standard deviation's worth at high SNR for each unit of backoff."""

    efficiency: Any

    def rate(self, snr, length, backoff):
        return snr.capacity * self.efficiency - backoff * xp.sqrt(snr.g / (1 + snr.g) / length)


class Compressed(ReceivedSnr):
    """1 + g = (1 + snr·z)^compression with an exponential z, so the shape of g's law follows the mean SNR."""

    def __init__(self, *, compression, correlation=0):
        super().__init__(compression=compression, correlation=correlation)

    def log_density_given(self, x, log_snr):
        nats = xp.log1p(xp.exp(x))
        z = xp.expm1(nats / self.compression) * xp.exp(-log_snr)
        return x + nats * (1 / self.compression - 1) - xp.log(self.compression) - log_snr - z


class SmoothCompressed(Compressed):
    """With the hints that open the fast methods."""

    smooth = True

    def outline(self, depth):
        rayleigh = fbl.Rayleigh().outline(depth + 0 * self.log_snr + 0 * self.compression)
        low, high = (
            xp.log(xp.expm1(self.compression * xp.log1p(xp.exp(u + self.log_snr)))) - self.log_snr
            for u in rayleigh[:2]
        )
        knee = xp.minimum(-self.log_snr, 0) - 1
        return rayleigh._replace(low=low, high=high, knee=knee, sharpness=2 / self.compression**2)


del SCHEMES["share"]  # the other tests must not see it


@pytest.fixture(autouse=True)
def declared(monkeypatch):
    monkeypatch.setitem(SCHEMES, "share", ShareOfCapacity)
    monkeypatch.setitem(PARAMETERS, "share", Parameter("share of capacity", "1", 0, 1, exclusive=True))
    monkeypatch.setitem(PARAMETERS, "steepness", Parameter("Weibull shape", "1", 0.5, 10))
    monkeypatch.setitem(PARAMETERS, "efficiency", Parameter("share of the capacity", "1", 0.1, 1))
    monkeypatch.setitem(PARAMETERS, "compression", Parameter("exponent of 1 + g", "1", 0.5, 1))


def exact(share, theta, snr_db, steepness=1.5, m=200):
    z = np.exp(np.arange(-40, 4, 0.02))
    weights = 0.02 * z * stats.weibull_min.pdf(z, steepness, scale=1 / special.gamma(1 + 1 / steepness))
    g = 10 ** (snr_db / 10) * z
    error = special.ndtr((share - 1) * np.log1p(g) * (1 + g) * np.sqrt(m / (g * (2 + g))))
    return -np.log(weights @ (error + (1 - error) * (1 + g) ** (-theta * m * share / np.log(2)))) / (
        theta * m
    )


def exact_best(theta, snr_db):
    found = optimize.minimize_scalar(
        lambda x: -exact(x, theta, snr_db), bounds=(0.01, 0.99), options={"xatol": 1e-9}
    )
    return found.x, -found.fun


def test_rates_and_optima():
    law = Weibull(steepness=1.5)
    assert_close(
        fbl.effective_rate(theta=0.01, m=200, snr_db=10, share=0.8, fading=law), exact(0.8, 0.01, 10)
    )
    ds = fbl.sweep(theta=[1e-3, 0.1], m=200, snr_db=[0, 15], share="optimal", fading=law)
    share, rate = np.moveaxis(
        [[exact_best(theta, snr_db) for snr_db in (0, 15)] for theta in (1e-3, 0.1)], -1, 0
    )
    assert ds.converged.all() and ds.attrs["accuracy_met"] and ds.attrs["scheme"] == "share of capacity"
    assert_close(ds.share_opt, share, 1e-5 * share)
    assert_close(ds.effective_rate, rate)


def test_a_sweep_with_a_gradient():
    law = Weibull(steepness=[1.5, 3])
    ds = fbl.sweep(
        theta=0.01, m=200, snr_db=10, share=[0.5, 0.8], fading=law, gradient=["share", "steepness"]
    )
    step, point = 1e-4, ds.sel(share=0.8, steepness=1.5)
    assert point.grad_share == pytest.approx(
        (exact(0.8 + step, 0.01, 10) - exact(0.8 - step, 0.01, 10)) / 2e-4, 1e-5
    )
    slope = (exact(0.8, 0.01, 10, 1.5 + step) - exact(0.8, 0.01, 10, 1.5 - step)) / 2e-4
    assert point.grad_steepness == pytest.approx(slope, 1e-6)


def test_a_delay_design_and_its_simulation():
    link = {"m": 200, "delay": 4, "share": "optimal", "fading": Weibull(steepness=1.5)}
    design = fbl.max_arrival_rate(**link, snr_db=10, violation=1e-3)
    theta, traffic = float(design.theta), float(design.arrival_rate)
    assert_close(traffic, exact_best(theta, 10)[1])
    assert theta * 200 * traffic * 4 == pytest.approx(-np.log(1e-3))
    assert fbl.min_snr(**link, arrival_rate=traffic, violation=1e-3).snr_db == pytest.approx(10, abs=1e-6)
    run = fbl.simulate(**link, snr_db=10, arrival_rate=traffic, blocks=10**6)
    assert run.bound == pytest.approx(1e-3, 1e-6) and 1e-4 < run.violation < 1e-3
    assert run.theta == pytest.approx(theta, 0.05)


def test_optimal_power_beats_constant_power():
    link = {"theta": 0.01, "m": 200, "snr_db": 5, "share": 0.7, "fading": Weibull(steepness=1.5)}
    assert (
        fbl.effective_rate(**link, power="optimal")
        > fbl.effective_rate(**link, power="tang-zhang")
        > exact(0.7, 0.01, 5)
    )


def test_an_unknown_keyword_is_still_refused():
    for function in (fbl.effective_rate, fbl.sweep):
        with pytest.raises(TypeError, match="unexpected keyword argument 'epsilon'"):
            function(theta=0, m=100, snr=1, epsilon=0.1)


GAINS = np.exp(np.arange(-40, 4, 0.01))
WEIGHTS = 0.01 * GAINS * np.exp(-GAINS)


def under_rayleigh(rate, error, theta, m=200):
    """The effective rate of these rates and errors at `GAINS`."""
    return -np.log(WEIGHTS @ (error + (1 - error) * np.exp(-theta * m * rate))) / (theta * m)


def slope(f, x, step=1e-4):
    return (f(x + step) - f(x - step)) / (2 * step)


def inefficient(efficiency, *, eps=None, rate=None, snr_db=10, theta=0.01, least=-np.inf):
    g = 10 ** (snr_db / 10) * GAINS
    centre, deviation = efficiency * np.log2(1 + g), np.sqrt(g / (1 + g) / 200)
    if rate is not None:
        return under_rayleigh(rate, special.ndtr((rate - centre) / deviation), theta)
    if eps is not None:
        return under_rayleigh(np.maximum(centre + deviation * special.ndtri(eps), least), eps, theta)
    low, high = np.full((2, g.size), [[-8.0], [40]])
    for _ in range(70):  # a ternary search for the best backoff at each gain
        q = np.array([2 * low + high, low + 2 * high]) / 3
        loss = special.ndtr(q) * np.expm1(-theta * 200 * (centre - deviation * q))
        low, high = np.where(loss[0] <= loss[1], [low, q[1]], [q[0], high])
    return under_rayleigh(centre - deviation * low, special.ndtr(-low), theta)


@pytest.mark.parametrize("scheme", [{"eps": 0.01}, {"rate": 1.0}, {}], ids=str)
def test_a_codes_parameter_is_an_axis_with_a_gradient(scheme):
    link = {"theta": 0.01, "m": 200, "snr_db": 10} | (scheme or {"eps": "adaptive"})
    ds = fbl.sweep(**link, code=Inefficient([0.6, 0.9]), gradient="efficiency")
    assert ds.effective_rate.dims == ("efficiency",) and ds.code == "Inefficient" and ds.accuracy_met
    assert ds.efficiency.long_name == "share of the capacity"
    assert_close(ds.effective_rate, [inefficient(x, **scheme) for x in (0.6, 0.9)])
    expected = slope(lambda x: inefficient(x, **scheme), 0.9)
    assert ds.grad_efficiency.sel(efficiency=0.9) == pytest.approx(expected, 1e-6)


def test_a_codes_parameter_in_the_core_a_list_a_design_and_a_simulation():
    link = {"m": 200, "snr_db": 10, "eps": 0.01}
    gradient = jax.grad(lambda code: fbl.effective_rate(**link, theta=0.01, code=code))(Inefficient(0.9))
    assert gradient.efficiency == pytest.approx(slope(lambda x: inefficient(x, eps=0.01), 0.9), 1e-6)
    ds = fbl.sweep(**link, theta=0.01, code=[Inefficient(0.6), Inefficient(0.9)])
    assert_close(ds.effective_rate, [inefficient(x, eps=0.01) for x in (0.6, 0.9)])
    link |= {"delay": 4, "code": Inefficient(0.6)}
    design = fbl.max_arrival_rate(**link, violation=1e-3)
    expected = inefficient(0.6, eps=0.01, theta=float(design.theta), least=0)
    assert design.arrival_rate == pytest.approx(expected, 1e-6)  # the oracle's steps round the kink off
    run = fbl.simulate(**link, arrival_rate=float(design.arrival_rate), blocks=10**5)
    assert run.bound == pytest.approx(1e-3, 1e-6) and 1e-4 < run.violation < 1e-3


def test_two_models_cannot_share_the_name_of_a_parameter():
    @pytree
    class Shaped(fbl.Normal):
        shape: Any = 1.0

    link = {"theta": 0.01, "m": 200, "snr_db": 10, "eps": 0.01, "fading": fbl.Nakagami(shape=2)}
    for function in (fbl.effective_rate, fbl.sweep):
        with pytest.raises(ValueError, match="shape names a parameter of more than one"):
            function(**link, code=Shaped())


def compressed(snr_db, *, eps=None, rate=None, theta=0.01, compression=0.7):
    """The effective rate; or with no `theta`, the mean error."""
    g = np.expm1(compression * np.log1p(10 ** (snr_db / 10) * GAINS))
    capacity, deviation = np.log2(1 + g), np.sqrt(g * (2 + g) / 200) / (1 + g) / np.log(2)
    if eps is not None:
        return under_rayleigh(np.maximum(capacity + deviation * special.ndtri(eps), 0), eps, theta)
    error = special.ndtr((rate - capacity) / deviation)
    return WEIGHTS @ error if theta is None else under_rayleigh(rate, error, theta)


@pytest.mark.parametrize("kind", [Compressed, SmoothCompressed])
def test_a_law_given_the_mean_snr_in_rates_and_optima(kind):
    snrs = np.array([-5.0, 10, 35])
    link = {"m": 200, "snr_db": snrs, "fading": kind(compression=0.7)}
    assert_close(fbl.effective_rate(**link, theta=0.01, rate=0.5), [compressed(x, rate=0.5) for x in snrs])
    errors = [compressed(x, rate=0.5, theta=None) for x in snrs]
    np.testing.assert_allclose(fbl.average_error(**link, rate=0.5), errors, 1e-8)
    best = fbl.optimal_rate(**link, theta=0.01)
    for snr_db, rate, value in zip(snrs, best.rate, best.effective_rate, strict=True):
        found = optimize.minimize_scalar(
            lambda r, x=snr_db: -compressed(x, rate=r), bounds=(0.01, 5), options={"xatol": 1e-9}
        )
        assert rate == pytest.approx(found.x, 1e-5) and value == pytest.approx(-found.fun, 1e-8)


@pytest.mark.parametrize("kind", [Compressed, SmoothCompressed])
def test_a_law_given_the_mean_snr_in_a_sweep_with_gradients(kind):
    grid = {"theta": [0.001, 0.01], "m": 200, "snr_db": np.arange(0, 31, 2.0), "rate": 0.5}
    ds = fbl.sweep(**grid, fading=kind(compression=[0.7, 1]), gradient=["snr_db", "compression"])
    assert ds.accuracy_met
    assert_close(ds.effective_rate.sel(compression=1), fbl.sweep(**grid).effective_rate.values)
    point = ds.sel(theta=0.01, snr_db=10, compression=0.7)
    assert_close(point.effective_rate, compressed(10, rate=0.5))
    assert point.grad_snr_db == pytest.approx(slope(lambda x: compressed(x, rate=0.5), 10), 1e-6)
    expected = slope(lambda x: compressed(10, rate=0.5, compression=x), 0.7)
    assert point.grad_compression == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("kind", [Compressed, SmoothCompressed])
def test_a_law_given_the_mean_snr_in_designs_and_simulations(kind):
    link = {"m": 200, "delay": 4, "eps": 0.01, "fading": kind(compression=0.7)}
    design = fbl.min_snr(**link, arrival_rate=2.0, violation=1e-3)
    theta = -np.log(1e-3) / (200 * 2 * 4)
    snr_db = optimize.brentq(lambda x: compressed(x, eps=0.01, theta=theta) - 2, 0, 40)
    assert design.snr_db == pytest.approx(snr_db, abs=1e-5)
    ds = fbl.sweep(**link, arrival_rate=np.arange(1, 13) / 4, violation=[1e-5, 1e-4, 1e-3])
    assert ds.snr_db.sel(arrival_rate=2, violation=1e-3) == pytest.approx(snr_db, abs=1e-5)
    assert fbl.max_arrival_rate(**link, snr_db=snr_db, violation=1e-3).arrival_rate == pytest.approx(2, 1e-6)
    for method in ("plain", "importance"):
        run = fbl.simulate(**link, snr_db=snr_db, arrival_rate=2.0, blocks=10**6, method=method)
        assert run.bound == pytest.approx(1e-3, 1e-4) and 1e-4 < run.violation < 1e-3
        assert run.theta == pytest.approx(theta, 0.15)


def test_a_law_given_the_mean_snr_refuses_power_control_and_memory():
    link = {"theta": 0.01, "m": 200, "snr_db": 10, "eps": 0.01, "fading": Compressed(compression=0.7)}
    for power in ("tang-zhang", "optimal", lambda z: 1.0):
        with pytest.raises(ValueError, match=r"power control is not available.*no one gain"):
            fbl.sweep(**link, power=power)
    with pytest.raises(ValueError, match="power control is not available"):
        fbl.train_policy(**link, policy=lambda params, gain: params, params=1.0)
    with pytest.raises(ValueError, match=r"memory is not available.*no one gain"):
        fbl.effective_rate(**link | {"fading": Compressed(compression=0.7, correlation=0.5)})
