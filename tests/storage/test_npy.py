import gc
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from necf_jax.dataset.regions import RegionCache
from necf_jax.storage.arrays import read_npy


@pytest.fixture
def switching_threads():
    """Other threads get to run in the middle of anything that makes objects, as under a finaliser."""
    threshold = gc.get_threshold()
    gc.callbacks.append(lambda *_: time.sleep(1e-5))
    gc.set_threshold(5, 10**6, 10**6)
    yield
    gc.set_threshold(*threshold)
    gc.callbacks.pop()


@pytest.mark.parametrize("cached", [False, True])
def test_threads_read_arrays_at_the_same_time(tmp_path, switching_threads, cached):
    path, pixels = tmp_path / "a.npy", np.arange(64 * 64, dtype=np.uint16).reshape(64, 64)
    np.save(path, pixels)
    cache = RegionCache(tmp_path / "cache", 64)
    cache.read(path)

    def read(depth):
        if depth:
            return read(depth - 1)
        return cache.read(path).pixels if cached else read_npy(path)

    with ThreadPoolExecutor(4) as pool:
        assert all(np.array_equal(found, pixels) for found in pool.map(read, range(40)))
