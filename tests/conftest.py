import gc
import os
from importlib.metadata import version

# Compiling is most of this suite's time, so XLA is told not to optimise; test_optimised.py covers the code
# that users get. XLA aborts on a flag that it does not know, so the second is tied to a release.
QUICK_COMPILATION = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["FBLJAX_CACHE_DIR"] = ""

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # tracing makes many small objects, and collecting them often is slow

_LONGEST_FIRST = [
    "codes",
    "memory",
    "real_links",
    "power",
    "sweep",
    "manual",
    "fading",
    "optima",
    "accuracy",
    "paper",
    "optimised",
    "derivatives",
]


@pytest.fixture
def compiled(monkeypatch):
    """Every call is compiled, as on a GPU, where NumPy would otherwise answer."""
    from fbljax.engine.running import jobs

    monkeypatch.setattr(jobs, "WORTH_COMPILING", {"points": 0, "grid": 0})


@pytest.fixture(params=["numpy", "compiled"])
def backend(request):
    if request.param == "compiled":
        request.getfixturevalue("compiled")


def pytest_collection_modifyitems(items):
    """Each file goes to one worker, to share its compilations. Short ones come last, to even out the end."""
    rank = {f"test_{name}": place for place, name in enumerate(_LONGEST_FIRST)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))
