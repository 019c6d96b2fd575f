"""A plain camera's processing: white balance, demosaicing, colour, tone curve, denoising and sharpening."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import UInt8, UInt16
from scipy import ndimage

from necf_jax.photos.photo import LUMA
from necf_jax.simulator.demosaic import DEMOSAICERS, colour_masks
from necf_jax.simulator.draws import Colour, Plane, Rng, log_uniform, pick
from necf_jax.simulator.sensor import CameraModel


@dataclass(frozen=True)
class Pipeline:
    """The processing of one camera model."""

    demosaicer: str
    saturation: float  # 1 leaves the sensor's colours as they are.
    gamma: float
    contrast: float  # The share of an S-curve in the tone curve.
    denoising: float  # Detail weaker than this (of white) is taken for noise; 0 is off.
    chroma_blur: float  # Pixels; 0 is off.
    softening: float  # A blur of the luminance, in pixels; 0 is off.
    sharpening: float
    sharpening_radius: float
    quality: int
    subsampling: str


def random_pipeline(rng: Rng) -> Pipeline:
    return Pipeline(
        demosaicer=pick(rng, ("bilinear", *2 * ("gradient_corrected",), *3 * ("edge_directed",))),
        saturation=rng.uniform(1, 1.9),
        gamma=rng.uniform(1.8, 2.6),
        contrast=rng.uniform(0, 0.7),
        denoising=log_uniform(rng, 0.002, 0.02) if rng.random() < 0.6 else 0.0,
        chroma_blur=rng.uniform(0.6, 2.5) if rng.random() < 0.8 else 0.0,
        softening=rng.uniform(0.4, 1) if rng.random() < 0.75 else 0.0,
        sharpening=rng.uniform(0, 1.5),
        sharpening_radius=rng.uniform(0.8, 2),
        quality=round(100 - log_uniform(rng, 1.5, 35)),
        subsampling=pick(rng, ("4:2:0", "4:2:0", "4:2:2", "4:2:2", "4:4:4")),
    )


def develop(
    raw: UInt16[np.ndarray, "height width"], model: CameraModel, pipeline: Pipeline
) -> UInt8[np.ndarray, "height width 3"]:
    """The image that the camera hands to its encoder."""
    mosaic = (raw.astype(np.float32) - model.black) / (model.white - model.black)
    luma, chroma = luma_and_chroma(linear_rgb(mosaic, model, pipeline), pipeline)
    return to_bytes(chroma + sharpen(_denoise(luma, pipeline), pipeline))


def luminance(rgb: Colour) -> Plane:
    return np.einsum("c,chw->hw", LUMA.astype(np.float32), rgb)


def luma_and_chroma(linear: Colour, pipeline: Pipeline) -> tuple[Plane, Colour]:
    """After the tone curve, with the chroma blurred."""
    rgb = tone(linear, pipeline)
    luma = luminance(rgb)
    chroma = rgb - luma
    if pipeline.chroma_blur:
        chroma = ndimage.gaussian_filter(chroma, pipeline.chroma_blur, axes=(1, 2), truncate=2)
    return luma, chroma


def to_bytes(rgb: Colour) -> UInt8[np.ndarray, "height width 3"]:
    return np.moveaxis(np.clip(255 * rgb + 0.5, 0, 255), 0, -1).astype(np.uint8, order="C")


def linear_rgb(mosaic: Plane, model: CameraModel, pipeline: Pipeline) -> Colour:
    if model.cfa is None:
        return np.stack(3 * [mosaic])
    masks = colour_masks(model.cfa, mosaic.shape)
    sensitivity = np.einsum("c,chw->hw", np.array(model.sensitivity, np.float32), masks)
    balanced = np.minimum(mosaic / sensitivity, 1)
    rgb = DEMOSAICERS[pipeline.demosaicer](balanced, masks)
    grey = 0.25 * (rgb[0] + rgb[2]) + 0.5 * rgb[1]
    return grey + pipeline.saturation * (rgb - grey)


def tone(linear: np.ndarray, pipeline: Pipeline) -> np.ndarray:
    toe, power = 0.005, 1 / pipeline.gamma  # The toe keeps the slope finite at black.
    curve = ((np.clip(linear, 0, 1) + toe) ** power - toe**power) / ((1 + toe) ** power - toe**power)
    return curve + pipeline.contrast * (curve * curve * (3 - 2 * curve) - curve)


def _denoise(luma: Plane, pipeline: Pipeline) -> Plane:
    """Shrink detail where it is locally weak, never quite to nothing."""
    if pipeline.denoising:
        detail = luma - ndimage.gaussian_filter(luma, 1.2, truncate=2.5)
        energy = np.maximum(ndimage.uniform_filter(detail * detail, 3), 0)
        luma = luma - detail * (0.85 * pipeline.denoising**2 / (energy + pipeline.denoising**2))
    return luma


def sharpen(luma: Plane, pipeline: Pipeline) -> Plane:
    if pipeline.softening:
        luma = ndimage.gaussian_filter(luma, pipeline.softening, radius=2)
    smooth = ndimage.gaussian_filter(luma, pipeline.sharpening_radius, truncate=2.5)
    return luma + pipeline.sharpening * (luma - smooth)
