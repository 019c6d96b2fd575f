"""The enrolled fingerprints and their transforms, each computed once and kept on a device."""

import math
import threading
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.gallery.store import Camera, CameraReference
from necf_jax.gallery.sums import StoredSums
from necf_jax.matching.geometry import OnSensor, Shape, band_shape, clipped, cosines, extent_of, from_cosines
from necf_jax.matching.repeats import without_repeats
from necf_jax.photos.photo import LARGE_PIXELS
from necf_jax.photos.traits import Traits
from necf_jax.runtime.compilation import FewPrograms
from necf_jax.runtime.devices import free_memory, host_memory
from necf_jax.runtime.startup import FFT_OPTIONS

MOST_HOST_BYTES = 4 << 30

spectrum_program = FewPrograms(
    jax.jit(jax.named_scope("spectrum")(jnp.fft.rfft2), compiler_options=FFT_OPTIONS)
)


class FingerprintSource(Protocol):
    """Where the fingerprints come from. For a removed camera, `sums` raises and the others give None."""

    def reference(self, camera: Camera) -> CameraReference | None: ...

    def cosines(self, camera: Camera) -> np.ndarray | None: ...

    def signs(self, name: str) -> np.ndarray | None: ...

    def traits(self, camera: Camera) -> dict[str, Traits]: ...

    def sums(self, camera: Camera) -> StoredSums: ...


class FingerprintCache:
    """A least-recently-used cache, with the cameras spread over this process's devices. It is thread-safe.

    It never evicts what the current photo has used. A search visits the cameras in one order, and would
    otherwise evict each just before it is needed again.
    """

    def __init__(self, source: FingerprintSource, extractor: Extractor) -> None:
        self.source, self.settings, self.devices = source, extractor.settings, jax.local_devices()
        self._extractor = extractor
        on_cpu = self.devices[0].platform == "cpu"
        self._free_bytes = (
            min(host_memory() // 4, MOST_HOST_BYTES) if on_cpu else sum(map(free_memory, self.devices)) // 4
        )
        self._entries: dict[Hashable, tuple[int, jax.Array]] = {}
        self._photo_number, self._lock = 0, threading.Lock()

    def next_photo(self) -> None:
        self._photo_number += 1

    def device(self, camera: Camera) -> jax.Device:
        return self.devices[zlib.crc32(camera.name.encode(errors="replace")) % len(self.devices)]

    def fingerprint(self, camera: Camera, *, keep: bool = True) -> jax.Array | None:
        def load() -> np.ndarray | None:
            reference = self.source.reference(camera)
            return reference.fingerprint if reference else None

        return self.get_or_load(camera, "fingerprint", load, keep=keep)

    def unrepeated(self, camera: Camera) -> jax.Array | None:
        """The fingerprint `without_repeats`. None if that fails, it is too large, or its sums are lost."""

        def load() -> np.ndarray:
            with suppress(InputError, OSError):
                if (rest := without_repeats(self.source.sums(camera).estimate())) is not None:
                    return self._extractor.finish(rest, overwrite=True)
            return np.empty(0, np.float32)  # A failure is kept too.

        is_large = math.prod(extent_of(camera.sensor, self.settings)[2:]) >= LARGE_PIXELS
        found = None if is_large else self.get_or_load(camera, "unrepeated", load)
        return found if found is not None and found.size else None

    def on_sensor(self, camera: Camera) -> OnSensor | None:
        found = self.fingerprint(camera)
        return None if found is None else OnSensor.of(np.asarray(found), camera.sensor, self.settings)

    def cosines(self, camera: Camera) -> jax.Array | None:
        """The cosine transform of the camera's fingerprint, cut to the shape that `band_shape` gives."""

        def load() -> np.ndarray | None:
            if (stored := self.source.cosines(camera)) is not None:
                return stored
            on_sensor = self.on_sensor(camera)
            return cosines(on_sensor.values, band_shape(on_sensor.values.shape)) if on_sensor else None

        return self.get_or_load(camera, "cosines", load)

    def spectrum(self, camera: Camera, shape: Shape, canvas: Shape) -> jax.Array | None:
        """The spectrum of the camera's fingerprint, whole or shrunk to `shape` from its `cosines`."""

        def load() -> jax.Array | None:
            if shape == extent_of(camera.sensor, self.settings)[2:]:
                on_sensor = self.on_sensor(camera)
                values = on_sensor.values if on_sensor else None
            else:
                band = self.cosines(camera)
                values = None if band is None else from_cosines(np.asarray(band), shape)
            return None if values is None else spectrum_on(clipped(values), canvas, self.device(camera))

        return self.get_or_load(camera, (shape, canvas), load)

    def get_or_load(
        self,
        camera: Camera,
        name: Hashable,
        load: Callable[[], np.ndarray | jax.Array | None],
        *,
        keep: bool = True,
    ) -> jax.Array | None:
        """The cached array, or else what `load` gives, on the camera's device. `keep` caches that."""
        key = camera, name
        with self._lock:
            if key in self._entries:
                array = self._entries.pop(key)[1]
                self._entries[key] = self._photo_number, array
                return array
        if (loaded := load()) is None:
            return None
        array = jax.device_put(loaded, self.device(camera))
        if not keep:
            return array
        with self._lock:
            while self._free_bytes < array.nbytes and self._entries:
                oldest = next(iter(self._entries))
                if self._entries[oldest][0] == self._photo_number:
                    break
                self._free_bytes += self._entries.pop(oldest)[1].nbytes
            if self._free_bytes >= array.nbytes and key not in self._entries:
                self._entries[key] = self._photo_number, array
                self._free_bytes -= array.nbytes
        return array


def spectrum_on(x: np.ndarray, canvas: Shape, device: jax.Device) -> jax.Array:
    """The spectrum of images that are placed in the corner of a canvas of zeros."""
    padding = [(0, 0)] * (x.ndim - 2) + [(0, canvas[axis] - x.shape[axis]) for axis in (-2, -1)]
    return spectrum_program(jax.device_put(np.pad(x, padding) if np.any(padding) else x, device))
