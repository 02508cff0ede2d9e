"""Every method in the list is chosen for some link, and is right on both back ends."""

import numpy as np
import pytest
from oracle import assert_close

import fbljax as fbl
from fbljax.engine.methods.base import GridMethod
from fbljax.engine.methods.choice import METHODS
from fbljax.engine.running import devices
from fbljax.model.fading.base import Continuous

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative effective rate|deepest fades)")


class Unhinted(Continuous):
    def log_density_at(self, u, z):
        return u - z


POINT = {"theta": 0.003, "m": 127.5, "snr_db": [3, 12], "eps": 0.01}
GRID = {"theta": np.geomspace(1e-4, 0.03, 100), "snr_db": np.linspace(0, 20, 20)}
LINKS = {
    "GaussMarkovGrid": GRID | {"fading": fbl.Rayleigh(correlation=0.7)},
    "SharedProduct": GRID,
    "CutoffTable": GRID | {"power": "tang-zhang"},
    "FiniteChain": {"fading": fbl.MarkovFading([0.3, 2], [[0.5, 0.5], [0.1, 0.9]])},
    "GaussMarkov": {"fading": fbl.Rayleigh(correlation=0.7)},
    "AtomSum": {"fading": fbl.Empirical(np.arange(1.0, 50))},
    "RayleighRule": {},
    "TrapezoidRule": {"fading": fbl.Nakagami(shape=2)},
    "CutoffPanels": {"power": "optimal"},
    "WindowedRule": {"fading": fbl.Rician(k=3), "log_term": True},
    "LandmarkPanels": {"code": "bch", "eps": "adaptive"},
    "AdaptiveRule": {"fading": Unhinted()},
}


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_both_back_ends_run_the_method_and_agree(method, monkeypatch):
    ran = set()
    step = "table" if isinstance(method, GridMethod) else "effective_rate"
    original = getattr(type(method), step)

    def watched(self, link, *others):
        if self == method:
            ran.add("numpy" if isinstance(link.log_snr, np.ndarray | np.generic) else "jax")
        return original(self, link, *others)

    monkeypatch.setattr(type(method), step, watched)
    devices.compute_tile.clear_cache()
    link = POINT | LINKS[repr(method)]
    compiled, interpreted = fbl.sweep(**link, backend="jax"), fbl.sweep(**link, backend="numpy")
    assert ran == {"jax", "numpy"}
    assert compiled.accuracy_met and interpreted.accuracy_met
    assert_close(compiled.effective_rate, interpreted.effective_rate.values)
