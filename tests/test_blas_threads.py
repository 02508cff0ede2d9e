"""BLAS keeps to one thread inside a tile, and is the user's again afterwards."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.special  # noqa: F401 (it loads a BLAS of its own)
from threadpoolctl import ThreadpoolController, threadpool_limits

import fbljax as fbl
from fbljax.engine.running import broadcast
from fbljax.numerics.threads import lone_blas

BLAS = ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(not len(BLAS), reason="this BLAS has no thread limit")


def threads():
    return {library["num_threads"] for library in BLAS.info()}


@pytest.fixture(autouse=True)
def users_limit():
    with threadpool_limits(2, "blas"):
        yield


def test_the_limit_holds_until_the_last_thread_leaves():
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for first, last in ((one, other), (other, one)):
            for thread in (first, last):
                thread.submit(lone_blas.__enter__).result()
                assert thread.submit(threads).result() == {1}
            first.submit(lone_blas.__exit__).result()
            assert last.submit(threads).result() == {1}
            last.submit(lone_blas.__exit__).result()
            assert threads() == {2}


def test_a_sweep_leaves_the_limit_to_the_user(monkeypatch):
    seen, answer_tile = set(), broadcast.answer_tile

    def watched(*arguments):
        seen.update(threads())
        return answer_tile(*arguments)

    monkeypatch.setattr(broadcast, "answer_tile", watched)
    fbl.sweep(theta=np.geomspace(1e-3, 1, 20), m=200, snr_db=np.arange(20), eps=1e-3, clip=True)
    assert seen == {1}
    assert threads() == {2}
    with threadpool_limits(1, "blas"):
        assert threads() == {1}
