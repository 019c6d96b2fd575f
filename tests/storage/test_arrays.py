import gc
import io
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from photo_files import sensor_values

from necf_jax import InputError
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


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arrays")
    np.save(folder / "a.npy", sensor_values(12))
    return folder


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (10**6,) * 2}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        read_npy(tmp_path / "a.npy")


@given(
    array=hnp.arrays(hnp.floating_dtypes() | hnp.integer_dtypes(), hnp.array_shapes(min_dims=0, min_side=0)),
    transpose=st.booleans(),
)
def test_read_npy_returns_what_numpy_saved(folder, array, transpose):
    array = array.T if transpose else array
    np.save(folder / "any.npy", array)
    np.testing.assert_array_equal(read_npy(folder / "any.npy"), array)


@given(position=st.integers(0, 127), value=st.integers(0, 255))
def test_read_npy_survives_a_damaged_header(folder, position, value):
    data = bytearray((folder / "a.npy").read_bytes())
    data[position] = value
    (folder / "any.npy").write_bytes(data)
    try:
        assert read_npy(folder / "any.npy").nbytes <= len(data)
    except InputError as error:
        assert "any.npy" in str(error)
