"""What a recent phone does beyond a plain camera: merging, local tone mapping and strong denoising.

The ranges were fitted to the statistics that `benchmarks.accuracy.realism` draws.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import UInt8
from scipy import fft, ndimage

from necf_jax.simulator.capture import merge_frames
from necf_jax.simulator.pipeline import (
    Pipeline,
    linear_rgb,
    luma_and_chroma,
    luminance,
    random_pipeline,
    sharpen,
    to_bytes,
    tone,
)
from necf_jax.simulator.sensor import CameraModel, Plane, Rng, Sensor, log_uniform, normal, pick

# The deviation of demosaiced white noise in the luminance's three finest octaves, for 1 in the mosaic.
OCTAVE_NOISE = (0.5, 0.2, 0.1)


@dataclass(frozen=True)
class Phone:
    """The processing of one phone model."""

    pipeline: Pipeline
    frames: int  # The most that are merged.
    flattening: float  # The share of broad changes of brightness that tone mapping removes.
    bilateral: bool  # Denoise with a bilateral filter, and not by shrinking weak detail.
    denoising: float  # Detail up to this many deviations of the noise is taken for noise.
    kept: tuple[float, ...]  # The share of removed detail that is put back, by octave from the finest.
    sky_smoothing: float  # The share by which `kept` falls in the brightest areas.
    grain: float  # The deviation of added noise, as a share of the white level.
    drift: float  # The deviation of the shift that stabilisation gives each photo, in pixels.
    hevc_quality: int


def random_phone(rng: Rng) -> Phone:
    pipeline = replace(
        random_pipeline(rng),
        demosaicer=pick(rng, ("gradient_corrected", "edge_directed", "edge_directed")),
        chroma_blur=rng.uniform(1.5, 3.5),
        softening=rng.uniform(0.3, 0.65),
        sharpening=rng.uniform(0.3, 2.5),
        sharpening_radius=rng.uniform(0.8, 1.8),
        quality=round(100 - log_uniform(rng, 3, 22)),
        subsampling="4:2:0",
    )
    finest = rng.uniform(0.3, 1)
    return Phone(
        pipeline=pipeline,
        frames=pick(rng, (1, 3, 4, 6)),
        flattening=rng.uniform(0, 0.6),
        bilateral=rng.random() < 0.5,
        denoising=log_uniform(rng, 1, 4),
        kept=tuple(min(finest * log_uniform(rng, 0.6, 1.3) ** octave, 1) for octave in range(3)),
        sky_smoothing=rng.uniform(0.3, 1) if rng.random() < 0.6 else 0.0,
        grain=log_uniform(rng, 0.001, 0.006) if rng.random() < 0.3 else 0.0,
        drift=rng.uniform(0.1, 0.6),
        hevc_quality=int(rng.integers(46, 66)),
    )


def phone_camera_model(rng: Rng, model: CameraModel) -> CameraModel:
    """`model` with a phone's small pixels. A quad-Bayer sensor adds up four, which averages their K."""
    binning = pick(rng, (1, 1, 2))
    strength = log_uniform(rng, 0.003, 0.007) / binning**0.5
    return replace(
        model,
        binning=binning,
        well=binning * log_uniform(rng, 4_000, 10_000),
        prnu_strength=strength,
        pattern=model.pattern * (0.5 * strength / model.prnu_strength),
        dark_noise=0.3 * model.dark_noise,
        row_noise=0.3 * model.row_noise,
        hot_share=0.0,
        blur=log_uniform(rng, 0.35, 0.8),
    )


def photograph(
    rng: Rng, sensor: Sensor, phone: Phone, light: Plane, gain: float
) -> tuple[UInt8[np.ndarray, "height width 3"], Plane]:
    """The image that the phone hands to its encoder, and its `Exposure.expected_prnu`.

    The sensor gets less than `light`, to spare the highlights, and tone mapping makes up for it.
    """
    model, pipeline, lift = sensor.model, phone.pipeline, log_uniform(rng, 1, 3)
    well, frames = model.well / gain, int(rng.integers(phone.frames // 2, phone.frames)) + 1
    electrons, expected = merge_frames(rng, sensor, light * (well / lift), frames, log_uniform(rng, 0.4, 5))
    linear = linear_rgb(electrons / well, model, pipeline)
    brightness = ndimage.uniform_filter(np.maximum(luminance(linear), 1e-4), 5)
    gains = lift * flattening_gains(brightness, phone.flattening)
    luma, chroma = luma_and_chroma(linear * gains, pipeline)
    # A phone knows its noise, and follows it through the tone curve.
    deviation = np.sqrt((brightness * well + model.read_noise**2) / frames) / well
    darker = np.maximum(brightness - deviation, 0)
    noise = (tone(gains * (darker + 2 * deviation), pipeline) - tone(gains * darker, pipeline)) / 2
    luma = sharpen(denoise(luma, noise + 1e-4, phone), pipeline)
    if phone.grain:
        luma += phone.grain * normal(rng, *luma.shape)
    luma, expected = _drifted(rng, luma, expected, phone.drift)
    return to_bytes(chroma + luma), expected


def _drifted(rng: Rng, luma: Plane, expected: Plane, drift: float) -> tuple[Plane, Plane]:
    """Shift by a random `drift`. The photo does not show how far, so `expected` is blurred by as much."""
    down, across = fft.fftfreq(len(luma))[:, None], fft.rfftfreq(luma.shape[1])
    moving = [np.exp(-2j * np.pi * rng.normal(0, drift) * f).astype(np.complex64) for f in (down, across)]
    spectra = fft.rfft2(np.stack([luma, expected])) * moving[0] * moving[1]
    spectra[1] *= np.exp(-2 * (np.pi * drift) ** 2 * (down**2 + across**2))
    luma, expected = fft.irfft2(spectra, s=luma.shape)
    return luma, expected


def flattening_gains(brightness: Plane, strength: float) -> Plane:
    """Local tone mapping: dark surroundings are lifted, and bright ones lowered."""
    broad = ndimage.uniform_filter(ndimage.uniform_filter(np.log(brightness), 25), 25)
    return np.exp(strength * (broad.mean() - broad))


def denoise(luma: Plane, noise: Plane, phone: Phone) -> Plane:
    """Remove, octave by octave, the detail that is no stronger than `noise`. Edges stay."""
    result, rest = np.zeros_like(luma), luma
    sky = phone.sky_smoothing * np.clip(4 * ndimage.uniform_filter(luma, 9) - 2, 0, 1)
    for octave, share in enumerate(OCTAVE_NOISE):
        kept = phone.kept[octave] * (1 - sky)
        limit = np.square(phone.denoising * share * noise)
        if phone.bilateral:
            smooth = _bilateral(rest, 2**octave, 6 * limit)
            result += kept * (rest - smooth)
        else:
            smooth = _bilateral(rest, 2**octave, None)
            detail = rest - smooth
            energy = np.maximum(ndimage.uniform_filter(detail * detail, 3 + 2 * octave), 0)
            result += detail * (1 - (1 - kept) * limit**2 / (energy**2 + limit**2))
        rest = smooth
    return result + rest


def _bilateral(plane: Plane, spacing: int, limit: Plane | None) -> Plane:
    """The mean of 3×3 pixels `spacing` apart, less those whose squared difference is well over `limit`."""
    for axis in (0, 1):
        change = np.zeros_like(plane)
        for step in (-spacing, spacing):
            difference = np.roll(plane, step, axis) - plane
            change += difference if limit is None else difference * np.exp(-difference * difference / limit)
        plane = plane + change / 4
    return plane
