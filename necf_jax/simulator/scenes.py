"""What the camera is pointed at: linear RGB radiance, drawn by a program or cut from images."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft

from necf_jax.errors import InputError
from necf_jax.simulator.sensor import Colour, Plane, Rng, Shape, log_uniform, normal, pick, standardised
from necf_jax.storage import Place, StrPath, as_place
from necf_jax.storage.paths import downloaded, files_below

IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".bmp")
MAX_LEAVES = 12_000
MAX_IMAGE_SIDE = 2048
SUPERSAMPLING = 2
DISPLAY_GAMMA = 2.2


def procedural_scene(rng: Rng, shape: Shape) -> Colour:
    """Occluding shapes, some smooth and some rough, under uneven light."""
    leaves = _leaves(rng, shape)
    grain = texture(rng, shape)
    if rng.random() < 0.3:  # Clumps with sharp outlines, as of foliage or gravel.
        grain = np.tanh(rng.uniform(1, 4) * (grain + rng.uniform(-1, 1))) + 0.3 * grain
    roughness = log_uniform(rng, 0.03, 0.9) * (leaves[3] + log_uniform(rng, 0.01, 0.5))
    hue = 1 + 0.15 * normal(rng, 3, 1, 1)
    return leaves[:3] ** DISPLAY_GAMMA * np.exp(hue * (roughness * grain)) * _lighting(rng, shape, 0.5)


def flat_scene(rng: Rng, shape: Shape) -> Colour:
    """An almost even field, such as sky or a wall out of focus."""
    return np.exp(0.1 * normal(rng, 3, 1, 1)) * _lighting(rng, shape, 0.05)


def image_scene(rng: Rng, shape: Shape, images: Sequence[Place]) -> Colour:
    """A random part of one of `images`.

    It is always resampled, so that the noise pattern of the camera which took the image does not stay
    on the pixel grid, and shrunk where the image is large enough, which makes it sharp.
    """
    image = open_image(pick(rng, images))
    scale = min(rng.uniform(1.2, 2.5), 0.95 * image.height / shape[0], 0.95 * image.width / shape[1])
    height, width = scale * shape[0], scale * shape[1]
    top, left = rng.uniform(0, image.height - height), rng.uniform(0, image.width - width)
    box = (left, top, left + width, top + height)
    planes = [band.convert("F").resize(shape[::-1], Image.Resampling.LANCZOS, box) for band in image.split()]
    encoded = np.stack([np.asarray(plane) for plane in planes])
    return (np.maximum(encoded, 0) / 255) ** DISPLAY_GAMMA + 1e-3


def texture(rng: Rng, shape: Shape) -> Plane:
    """Gaussian noise of unit deviation with a power-law spectrum, often stretched along one direction."""
    fy = fft.fftfreq(shape[0]).astype(np.float32)[:, None]
    fx = fft.rfftfreq(shape[1]).astype(np.float32)
    angle, stretch = rng.uniform(0, np.pi), log_uniform(rng, 1, 6) if rng.random() < 0.4 else 1.0
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    squared = (stretch * (cos * fx + sin * fy)) ** 2 + (cos * fy - sin * fx) ** 2
    amplitude = (squared + log_uniform(rng, 0.004, 0.15) ** 2) ** -rng.uniform(0.4, 1.1)
    white = normal(rng, *amplitude.shape, 2).view(np.complex64)[..., 0]
    return standardised(fft.irfft2(amplitude * white, s=shape))


def _leaves(rng: Rng, shape: Shape) -> np.ndarray:
    """Overlapping ellipses, boxes and twigs of all sizes (dead leaves): planes R, G, B and roughness, 0-1."""
    height, width = (SUPERSAMPLING * side for side in shape)
    count = min(int(shape[0] * shape[1] * log_uniform(rng, 1 / 3000, 1 / 25)) + 3, MAX_LEAVES)
    smallest = (height * width / count) ** 0.5 * rng.uniform(0.1, 0.35)
    radii = np.sort(smallest * rng.uniform(2e-4, 1, count) ** -0.55)[::-1]
    tint = rng.normal(0, 0.1, 3) + rng.normal(0, log_uniform(rng, 0.01, 0.2), (count, 3))
    shade = rng.uniform(rng.uniform(0.08, 0.6), 0.85, (count, 1))
    inks = (255 * np.clip(np.c_[shade * np.exp(tint), rng.random(count) ** 2], 0.02, 1)).astype(int).tolist()
    corners, sides = _outlines(rng, radii)
    corners += rng.random((count, 1, 2)) * (width, height)
    canvas = Image.new("CMYK", (width, height), tuple(inks[-1]))  # Four planes, none of them an alpha.
    draw = ImageDraw.Draw(canvas)
    for outline, used, ink in zip(corners.reshape(count, -1).tolist(), sides.tolist(), inks, strict=True):
        draw.polygon(outline[: 2 * used], fill=tuple(ink))
    return np.moveaxis(np.asarray(canvas.reduce(SUPERSAMPLING)), -1, 0).astype(np.float32, order="C") / 255


def _outlines(rng: Rng, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each leaf about its centre, and how many of them are used."""
    count = len(radii)
    sides = rng.choice([3, 4, 16], count, p=rng.dirichlet([0.5, 1, 1]))
    turn = 2 * np.pi * (np.arange(16) + 0.5) / sides[:, None]
    thin = np.exp(rng.uniform(0, rng.uniform(0.2, 2.2), (count, 1)))
    angle = rng.normal(pick(rng, (0, rng.uniform(0, np.pi))), pick(rng, (0.03, 3, 3)), (count, 1))
    angle += np.pi / 2 * rng.integers(2, size=(count, 1))
    points = radii[:, None] * (np.cos(turn) * thin + 1j * np.sin(turn) / thin) * np.exp(1j * angle)
    return np.stack([points.real, points.imag], axis=-1), sides


def _lighting(rng: Rng, shape: Shape, strength: float) -> Plane:
    rows, columns = (np.linspace(0, rng.uniform(1, 5), side, dtype=np.float32) for side in shape)
    down, across = np.sin(rows + rng.uniform(0, 7)), np.sin(columns + rng.uniform(0, 7))
    return np.exp(strength * down)[:, None] * np.exp(strength * across)


def list_images(folder: StrPath) -> list[Place]:
    """The images in `folder` and below, in a fixed order."""
    files = files_below(as_place(folder))
    paths = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES and path.name[0] != "."]
    if not paths:
        raise InputError(f"{folder}: no scene images found. Name a folder of JPEG, PNG or TIFF files.")
    return paths


def checked_images(folder: StrPath) -> list[Place]:
    """`list_images`, after opening each, so that a bad one is refused before any work."""
    paths = list_images(folder)
    for path in paths:
        open_image(path)
    return paths


@lru_cache(maxsize=32)
def open_image(path: Place) -> Image.Image:
    """An image as 8-bit RGB of bounded size."""
    try:
        with downloaded(path).open("rb") as file, Image.open(file) as image:
            if image.mode.startswith("I"):  # Pillow would clip 16 bits at 255.
                return _bounded(Image.fromarray((np.asarray(image) >> 8).astype(np.uint8)))
            return _bounded(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = "not an image" if isinstance(error, Image.UnidentifiedImageError) else error
        raise InputError(f"{path}: cannot be read as a scene ({cause}). Remove or replace it.") from error


def _bounded(image: Image.Image) -> Image.Image:
    rgb = image.convert("RGB")
    rgb.thumbnail((MAX_IMAGE_SIDE, MAX_IMAGE_SIDE))
    return rgb
