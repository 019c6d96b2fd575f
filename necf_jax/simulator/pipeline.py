"""From a sensor's frame to a file: a plain camera's processing, compression, and a web site's resizing.

Each demosaicer leaves its own pattern in the noise. The encoders are real: Pillow's JPEG, and x265 for HEVC.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import UInt8, UInt16
from PIL import Image, ImageFilter
from scipy import ndimage

from necf_jax.errors import missing_extra
from necf_jax.photos.photo import LUMA, Photo
from necf_jax.simulator.sensor import CameraModel, Colour, Plane, Rng, log_uniform, pick

# Blocks go down to 8 pixels and transforms to 4, as in a phone. One thread gives the same bytes every time.
X265 = {"preset": "ultrafast", "x265:min-cu-size": "8", "x265:pools": "none", "x265:frame-threads": "1"}

Box = tuple[float, float, float, float]  # Left, top, right and bottom.
SMALLEST_SCALE = 0.32
WEB_FILTERS = (*2 * (Image.Resampling.LANCZOS, Image.Resampling.BICUBIC), Image.Resampling.BILINEAR)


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
    """White balance, demosaicing, colour, tone curve, denoising and sharpening: the image to encode."""
    mosaic = (raw.astype(np.float32) - model.black) / (model.white - model.black)
    luma, chroma = luma_and_chroma(linear_rgb(mosaic, model, pipeline), pipeline)
    return to_bytes(chroma + sharpen(_denoise(luma, pipeline), pipeline))


def as_8_bits(photo: Photo) -> UInt8[np.ndarray, "height width *channels"]:
    """What an editor would save. RAW is demosaiced, balanced to a grey mean, brightened and given a gamma."""
    if photo.kind == "processed" and photo.pixels.dtype == np.uint8:
        return photo.pixels
    values = photo.normalised()
    if photo.kind == "raw":
        if photo.cfa and set(photo.cfa) == set("RGB"):
            rgb = gradient_corrected(values, colour_masks(photo.cfa, values.shape))
            values = np.moveaxis(rgb / rgb.mean((1, 2), keepdims=True).clip(1e-6), 0, -1)
        values = (values.clip(0) / max(np.quantile(values[::3, ::3], 0.99) / 0.9, 1e-6)) ** (1 / 2.2)
    return np.clip(255 * values + 0.5, 0, 255).astype(np.uint8, order="C")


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


def colour_masks(cfa: str, shape: tuple[int, ...]) -> Colour:
    """1 where a pixel measures the colour, else 0."""
    masks = np.zeros((3, *shape), np.float32)
    for position, colour in enumerate(cfa):
        masks["RGB".index(colour), position // 2 :: 2, position % 2 :: 2] = 1
    return masks


def _along(planes: np.ndarray, taps: tuple[float, ...], axis: int) -> np.ndarray:
    return ndimage.correlate1d(planes, taps, axis, mode="mirror")  # Mirroring keeps the mosaic's phase.


def _fill(sparse: np.ndarray) -> np.ndarray:
    """Bilinear interpolation of planes that have one sample in each 2×2 cell."""
    return _along(_along(sparse, (0.5, 1, 0.5), -1), (0.5, 1, 0.5), -2)


def _from_green(mosaic: Plane, masks: Colour, estimate: Plane) -> Colour:
    """Fill green from `estimate`, then red and blue from their smooth differences to it."""
    green = np.where(masks[1] > 0, mosaic, estimate)
    red, blue = green + _fill(masks[::2] * (mosaic - green))
    return np.stack([red, green, blue])


def bilinear(mosaic: Plane, masks: Colour) -> Colour:
    red, blue = _fill(masks[::2] * mosaic)
    cross = _along(mosaic, (0.25, 0, 0.25), 0) + _along(mosaic, (0.25, 0, 0.25), 1)
    return np.stack([red, np.where(masks[1] > 0, mosaic, cross), blue])


def gradient_corrected(mosaic: Plane, masks: Colour) -> Colour:
    """Linear, with green corrected by the curvature of the pixel's own colour."""
    taps = (-0.125, 0.25, 0.25, 0.25, -0.125)
    return _from_green(mosaic, masks, _along(mosaic, taps, 0) + _along(mosaic, taps, 1))


def edge_directed(mosaic: Plane, masks: Colour) -> Colour:
    """Green is interpolated mostly along the axis on which the image changes less."""
    down, across = (_along(mosaic, (-0.25, 0.5, 0.5, 0.5, -0.25), axis) for axis in (0, 1))
    change_down, change_across = (
        (np.abs(_along(mosaic, (1, 0, -1), axis)) + np.abs(_along(mosaic, (1, 0, -2, 0, 1), axis)) + 1e-4)
        ** 2
        for axis in (0, 1)
    )
    share = change_across / (change_down + change_across)
    return _from_green(mosaic, masks, share * down + (1 - share) * across)


DEMOSAICERS: dict[str, Callable[[Plane, Colour], Colour]] = {
    method.__name__: method for method in (bilinear, gradient_corrected, edge_directed)
}


def encode_jpeg(image: np.ndarray, quality: int, subsampling: str) -> bytes:
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=quality, subsampling=subsampling)
    return file.getvalue()


def encode_heic(image: np.ndarray, quality: int) -> bytes:
    file = io.BytesIO()
    size = image.shape[1::-1]
    import_heif().encode("RGB", size, image.tobytes(), file, quality=quality, enc_params=dict(X265))
    return file.getvalue()


def decode_image(content: bytes) -> np.ndarray:
    """The 8-bit RGB pixels of what one of the encoders gave."""
    if content.startswith(b"\xff\xd8"):
        return np.asarray(Image.open(io.BytesIO(content)))
    return np.array(import_heif().open_heif(content))


def import_heif() -> Any:
    try:
        import pillow_heif
    except ImportError as error:
        raise missing_extra("simulating HEVC takes the heic extra", "heic") from error
    return pillow_heif


@dataclass(frozen=True)
class WebSite:
    """What one web site or messenger does to a photo."""

    scale: float
    resampling: Image.Resampling
    sharpening: int  # Percent.
    quality: int


def random_web_site(rng: Rng) -> WebSite:
    return WebSite(
        scale=log_uniform(rng, SMALLEST_SCALE, 0.75) if rng.random() < 0.9 else 1.0,
        resampling=pick(rng, WEB_FILTERS),
        sharpening=int(rng.integers(20, 80)) if rng.random() < 0.15 else 0,
        quality=round(100 - log_uniform(rng, 7, 28)),
    )


def resized(image: np.ndarray, side: int, box: Box, resampling: Image.Resampling) -> np.ndarray:
    return np.asarray(Image.fromarray(image).resize((side, side), resampling, box))


def resized_pattern(pattern: Plane, side: int, box: Box) -> Plane:
    """Shrinking averages a white pattern away, so it is scaled back up to its deviation."""
    return resized(pattern, side, box, Image.Resampling.LANCZOS) * max((box[2] - box[0]) / side, 1)


def web_copy(image: np.ndarray, site: WebSite, side: int, box: Box) -> bytes:
    """The JPEG file that the site makes of a box of a decoded photo."""
    small = Image.fromarray(resized(image, side, box, site.resampling))
    if site.sharpening:
        small = small.filter(ImageFilter.UnsharpMask(1, site.sharpening, 0))
    return encode_jpeg(np.asarray(small), site.quality, "4:2:0")
