"""A camera's sums over its photos, which photos are added to and taken from."""

from dataclasses import replace

import jax
import numpy as np

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.methods import grey
from necf_jax.extraction.runner import EvidenceSums, Residual, fetched
from necf_jax.gallery.resampling import BAND, OnSensor, band_shape, cosines
from necf_jax.gallery.sharing import repetition_in
from necf_jax.gallery.store import Camera, Reference
from necf_jax.ops.blocks import cell_luminance
from necf_jax.ops.likelihood import Evidence
from necf_jax.photos.photo import Photo


class CameraSums:
    """The two sums of the paper's Eq. 3 and, with `blocks`, that of the photos' `cell_luminance`."""

    def __init__(
        self, extractor: Extractor, stored: tuple[Evidence, np.ndarray | None] | None, *, blocks: bool
    ) -> None:
        self._extractor, self._blocks = extractor, blocks
        self.evidence, self.luminance = stored or (Evidence(), None)

    def add(self, photos: list[tuple[Photo, Residual]]) -> None:
        """Each is a `used_part`, with its residual on a device."""
        sums = EvidenceSums.of(self.evidence)
        for part, residual in photos:
            sums = self._extractor.runner.add(sums, residual)
            self._count_luminance(part, 1)
        if sums is not None:
            self.evidence = jax.tree.map(fetched, sums.evidence)

    def subtract(self, parts: list[Photo]) -> None:
        total, gone = self.evidence, self._extractor.accumulate(parts)
        self.evidence = Evidence(
            total.numerator - gone.numerator, np.maximum(total.denominator - gone.denominator, 0)
        )
        for part in parts:
            self._count_luminance(part, -1)

    def fingerprint(self) -> np.ndarray | None:
        """The fingerprint of the photos so far, or None before the first."""
        return self._extractor.finish(self.evidence.estimate()) if np.ndim(self.evidence.numerator) else None

    def reference(self, camera: Camera) -> Reference:
        """What to store for the camera whose photos these are."""
        fingerprint = self.fingerprint()
        if fingerprint is None or not fingerprint.any():
            raise InputError(
                f"{camera.name}: its photos give no fingerprint. Use well-lit, unsaturated ones."
            )
        mean = None if self.luminance is None else (self.luminance / len(camera.photos)).astype(np.float16)
        on_sensor = OnSensor.of(fingerprint, camera.sensor, self._extractor.settings).values
        band = cosines(on_sensor, band_shape(on_sensor.shape)) if max(on_sensor.shape) > BAND else None
        return Reference(
            replace(camera, repetition=round(repetition_in(fingerprint), 5)), fingerprint, mean, band
        )

    def _count_luminance(self, part: Photo, sign: int) -> None:
        if self._blocks:
            cells = sign * cell_luminance(grey(part)).astype(np.float32)
            self.luminance = cells if self.luminance is None else self.luminance + cells
