"""A subclass of a built-in model that states its own equation gets its own numbers, not its parent's."""

import numpy as np
import pytest
from oracle import assert_close
from scipy import special

import fbljax as fbl
from fbljax.model.codes.base import Snr
from fbljax.model.codes.bounds import Converse
from fbljax.model.fading.base import Atoms
from fbljax.model.schemes import SCHEMES, FixedRate, VariableRate
from fbljax.numerics.arrays import xp

pytestmark = pytest.mark.filterwarnings("ignore:.*(deepest fades|error curves)")
LINK = {"theta": 0.01, "m": 200, "snr_db": 10}
GRID = {"theta": [0, 0.001, 0.01, 0.1], "m": 200, "snr_db": np.arange(0, 21, 2.0)}
SCHEMES_TO_TRY = [{"eps": 0.01}, {"eps": 0.01, "clip": True}, {"rate": 1.0}, {"eps": "adaptive"}]
SAMPLES = np.random.default_rng(0).exponential(size=20_000)


def gamma_of_shape_three(self, u, z):
    return 3 * (u - z) + np.log(27 / 2)


@pytest.mark.parametrize(
    ("parent", "arguments"),
    [
        (fbl.Rayleigh, {}),
        (fbl.Nakagami, {"shape": 40}),
        (fbl.Rician, {"k": 100}),
        (fbl.LogNormal, {"sigma_db": 0.5}),
        (fbl.CustomFading, {"log_pdf": lambda z: -z}),
    ],
)
def test_a_law_with_its_own_density(parent, arguments):
    law = type("Mine", (parent,), {"log_density_at": gamma_of_shape_three})(**arguments)
    assert "Mine" in str(law)
    for scheme in SCHEMES_TO_TRY[: 3 if parent is fbl.Rayleigh else 1]:
        found, expected = (fbl.sweep(**GRID, **scheme, fading=x) for x in (law, fbl.Nakagami(shape=3)))
        assert_close(found.effective_rate, expected.effective_rate.values)


class Faded(fbl.Rayleigh):
    """3 dB weaker, stated through the other of the two densities, and by way of its parent's."""

    def log_density(self, u):
        return super().log_density(u + np.log(2))


class Density:
    log_density_at = gamma_of_shape_three


class Mixed(Density, fbl.Rayleigh):
    pass


def test_a_density_that_builds_on_its_parents_or_comes_from_a_mixin():
    link = {"theta": 0.01, "m": 200, "eps": 0.01}
    assert_close(fbl.effective_rate(**link, snr=10, fading=Faded()), fbl.effective_rate(**link, snr=5))
    found, expected = (fbl.effective_rate(**link, snr=10, fading=x) for x in (Mixed(), fbl.Nakagami(shape=3)))
    assert_close(found, expected)


def test_a_law_that_keeps_its_parents_density_keeps_its_memory():
    class Renamed(fbl.Rayleigh):
        pass

    found, expected = (
        fbl.effective_rate(**LINK, eps=0.01, fading=kind(correlation=0.5)) for kind in (Renamed, fbl.Rayleigh)
    )
    assert found == expected


class Halved(fbl.Empirical):
    def atoms(self):
        log_gains, log_weights = super().atoms()
        return Atoms(log_gains - np.log(2), log_weights)


@pytest.mark.parametrize("scheme", SCHEMES_TO_TRY[:3], ids=str)
def test_a_trace_with_its_own_atoms(scheme):
    grid = {"theta": [0.001, 0.01], "m": 200} | scheme
    found = fbl.sweep(**grid, snr=np.arange(2, 42, 2), fading=Halved(SAMPLES))
    expected = fbl.sweep(**grid, snr=np.arange(1, 21), fading=fbl.Empirical(SAMPLES))
    np.testing.assert_allclose(found.effective_rate, expected.effective_rate, 2e-6)


@pytest.mark.parametrize("law", [Faded(), Halved(SAMPLES)], ids=str)
def test_a_simulation_draws_the_subclass(law):
    link = {"m": 200, "snr_db": 10, "eps": 0.01, "delay": 4, "fading": law}
    traffic = float(fbl.max_arrival_rate(**link, violation=1e-2).arrival_rate)
    assert 2e-3 < fbl.simulate(**link, arrival_rate=traffic, blocks=10**5, method="plain").violation < 1e-2


def test_the_parents_memory_is_refused():
    for law in (Faded(correlation=0.5), Halved(SAMPLES, memory=True)):
        with pytest.raises(ValueError, match="its parent's model of memory"):
            fbl.effective_rate(**LINK, eps=0.01, fading=law)
    queue = {"m": 200, "snr_db": 10, "delay": 4, "arrival_rate": 1}
    with pytest.raises(ValueError, match="Clarke's model, which is Rayleigh fading"):
        fbl.simulate(**queue, fading=Faded(), doppler=0.1)
    with pytest.raises(ValueError, match="needs measured gains"):
        fbl.simulate(**queue, fading=Halved(SAMPLES), method="replay")


def at_half(snr):
    return Snr(snr.g / 2, xp.log1p(snr.g / 2))


def own_rate(parent):
    def rate(self, snr, length, backoff):
        return parent.rate(self, at_half(snr), length, backoff)

    return type("OwnRate", (parent,), {"rate": rate})


def own_backoff(parent):
    def backoff(self, snr, length, rate):
        return parent.backoff(self, at_half(snr), length, rate)

    return type("OwnBackoff", (parent,), {"backoff": backoff})


@pytest.mark.parametrize("scheme", SCHEMES_TO_TRY[1:], ids=str)
@pytest.mark.parametrize(
    ("code", "parent", "tolerance"),
    [
        (own_rate(fbl.Normal)(), "normal", 1e-8),
        (own_backoff(fbl.Normal)(), "normal", 1e-8),
        (own_backoff(Converse)(), "converse", 1e-4),
        (own_backoff(fbl.CodeTable).bch(63), "bch:63", 1e-3),
    ],
    ids=["rate", "backoff", "converse", "table"],
)
def test_a_code_with_its_own_equation(code, parent, tolerance, scheme):
    link = {"theta": 0.03, "m": 31.5} | ({"rate": 8 / 7} if "rate" in scheme else scheme)
    found = fbl.sweep(**link, snr=10, code=code)
    assert "own" in found.code.item().lower()
    np.testing.assert_allclose(
        found.effective_rate, fbl.effective_rate(**link, snr=5, code=parent), tolerance
    )


def test_a_normal_approximation_with_its_own_dispersion():
    class Wider(fbl.Normal):
        def root_dispersion(self, snr):
            return 2 * super().root_dispersion(snr)

    for scheme in (
        {"rate": 1.0},
        {"eps": "adaptive"},
    ):  # four times the dispersion is a quarter of the length
        found = fbl.effective_rate(theta=0.01, m=200, snr=10, **scheme, code=Wider())
        assert_close(found, fbl.effective_rate(theta=0.04, m=50, snr=10, **scheme))
    for options, message in (({"power": "optimal"}, "convex"), ({"log_term": True}, "log_term belongs")):
        with pytest.raises(ValueError, match=message):
            fbl.effective_rate(**LINK, eps=0.01, **options, code=Wider())
    with pytest.raises(ValueError, match="ideal link"):
        fbl.sweep(**LINK, ideal=True, code=Wider())


def test_a_table_has_no_rate_to_override():
    with pytest.raises(TypeError, match="only its listed rates"):
        own_rate(fbl.CodeTable)


@pytest.mark.parametrize("parent", [VariableRate, FixedRate])
def test_a_scheme_with_its_own_rule(parent, monkeypatch):
    class Share(parent):
        def send(self, snr):
            rate = self.value_of(self.setting) * snr.capacity
            return rate, self.code.backoff(snr, self.length, rate)

    monkeypatch.setitem(SCHEMES, parent.parameter, Share)
    z = np.exp(np.arange(-40, 4, 0.01))
    error = special.ndtr(-0.2 * np.log1p(10 * z) * (1 + 10 * z) * np.sqrt(200 / (10 * z * (2 + 10 * z))))
    psi = (0.01 * z * np.exp(-z)) @ (error + (1 - error) * (1 + 10 * z) ** (-1.6 / np.log(2)))
    ds = fbl.sweep(**LINK, **{parent.parameter: 0.8})
    assert_close(ds.effective_rate, -np.log(psi) / 2)
    assert ds.scheme == "Share"


@pytest.mark.parametrize("name", ["fading", "code"])
def test_a_store_tells_two_equations_of_one_name_apart(name, tmp_path):
    def model(loss):
        if name == "fading":
            return type(
                "Rayleigh", (fbl.Rayleigh,), {"log_density_at": lambda _, u, z: u + loss - z * np.exp(loss)}
            )()
        return type("Lossy", (fbl.Normal,), {"rate": lambda *xs: fbl.Normal.rate(*xs) - loss})()

    link = LINK | {"eps": 0.01, "store": tmp_path / "study.zarr"}
    first, again = (fbl.sweep(**link, **{name: model(0.1)}).effective_rate.values for _ in range(2))
    assert first == again
    for other in (model(0.2), None):
        with pytest.raises(ValueError, match="changed equation is digest"):
            fbl.sweep(**link, **{name: other})
