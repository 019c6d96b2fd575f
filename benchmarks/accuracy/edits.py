"""Edits that leave the same content in different cameras' photos, each at several strengths.

An edit takes a frame's size and a strength, and gives a layer: colours, and their opacity from 0 to 1.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont, ImageOps

Size = tuple[int, int]
Colours = np.ndarray | float
WORDS = [
    "the",
    "quick",
    "brown",
    "fox",
    "jumps",
    "over",
    "a",
    "lazy",
    "dog",
    "at",
    "10:45",
    "and",
    "2,310",
    "others",
    "liked",
    "it",
    "Reply",
    "Share",
]


class Layer(NamedTuple):
    colours: Colours
    opacity: np.ndarray

    def over(self, pixels: np.ndarray) -> np.ndarray:
        alpha = self.opacity[..., None].astype(np.float32)
        return saved(pixels + alpha * (np.float32(self.colours) - pixels))

    @property
    def visible(self) -> float:
        """The share of the photo that shows through."""
        return 1 - float(self.opacity.mean())


def saved(values: np.ndarray, quality: int = 92) -> np.ndarray:
    """The values after one saving as a JPEG."""
    file = io.BytesIO()
    Image.fromarray(values.round().clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def fitted(picture: Image.Image, size: Size) -> np.ndarray:
    return np.asarray(ImageOps.fit(picture.convert("RGB"), size[::-1], Image.Resampling.LANCZOS))


def distances(size: Size) -> tuple[np.ndarray, np.ndarray]:
    """Of each row and column from the centre, where the frame's edge is 1."""
    down, across = (np.abs(np.linspace(-1, 1, length, dtype=np.float32)) for length in size)
    return down[:, None], across[None]


def radii(size: Size) -> np.ndarray:
    """Each pixel's distance from the centre, in pixels."""
    down, across = distances(size)
    return np.hypot(down * size[0] / 2, across * size[1] / 2)


def writing(
    size: Size, height: float, spacing: float, text: Callable[[], str], angle: float = 0
) -> np.ndarray:
    """The mask of lines of text, whose `height` is a share of the frame's."""
    side, points = int(np.hypot(*size)), height * min(size)
    sheet, font = Image.new("L", (side, side)), ImageFont.load_default(points)
    for top in range(0, side, int(points * spacing)):
        line = " ".join(text() for _ in range(int(side / points / 2)))
        ImageDraw.Draw(sheet).text((-(top % 97), top), line, 255, font=font)
    top, left = ((side - length) // 2 for length in size)
    return np.asarray(sheet.rotate(angle, Image.Resampling.BICUBIC))[top:, left:][: size[0], : size[1]] / 255


def shapes(size: Size, count: int, radius: float, seed: int = 0) -> Layer:
    """Coloured polygons with outlines, whose `radius` is a share of the frame's."""
    rng, sheet = np.random.default_rng(seed), Image.new("RGBA", (2 * size[1], 2 * size[0]))
    for _ in range(count):
        circle = (*(rng.random(2) * sheet.size).tolist(), 2 * radius * min(size) * rng.uniform(0.5, 1.5))
        colour, sides = tuple(rng.integers(40, 240, 3).tolist()), int(rng.integers(3, 12))
        ImageDraw.Draw(sheet).regular_polygon(circle, sides, rng.uniform(0, 90), colour, "black", 4)
    values = np.asarray(sheet.reduce(2))
    return Layer(values[..., :3], values[..., 3] / 255)


def template(picture: Image.Image, size: Size, covered: float) -> Layer:
    return Layer(fitted(picture, size), np.maximum(*distances(size)) ** 2 > 1 - covered)


def background(picture: Image.Image, size: Size, covered: float) -> Layer:
    radius = np.hypot(*distances(size))
    edge = np.quantile(radius[::8, ::8], 1 - covered)
    return Layer(fitted(picture, size), ((radius - edge) * 50 + 0.5).clip(0, 1))


def texture(picture: Image.Image, size: Size, opacity: float) -> Layer:
    return Layer(fitted(picture, size), np.full(size, opacity))


def screenshot(size: Size, covered: float) -> Layer:
    text = writing(size, 0.02, 1.4, partial(np.random.default_rng(0).choice, WORDS))
    return Layer(245 * (1 - text[..., None]), np.indices(size)[0] >= size[0] * (1 - covered))


def frame(size: Size, covered: float) -> Layer:
    inset = np.maximum(*distances(size))
    return Layer((140 + 60 * np.sin(150 * inset))[..., None] * (1, 0.8, 0.5), inset**2 > 1 - covered)


def stickers(size: Size, count: float) -> Layer:
    return shapes(size, int(count), 0.08)


def caption(size: Size, opacity: float) -> Layer:
    text = writing(size, 0.04, 1.2, lambda: "Shot on my phone")
    return Layer(255.0, opacity * text * (np.arange(size[0]) > 0.9 * size[0])[:, None])


def tiled_text(height: float, size: Size, opacity: float) -> Layer:
    return Layer(255.0, opacity * writing(size, height, 3, lambda: "SAMPLE © Agency   ", 25))


def curved_lines(size: Size, opacity: float) -> Layer:
    return Layer(255.0, opacity * (1.1 - np.abs(radii(size) % 23 - 11)).clip(0, 1))


def crossed_lines(size: Size, opacity: float) -> Layer:
    down, across = np.indices(size)
    return Layer(255.0, opacity * (np.minimum((down + across) % 61, (down - across) % 61) == 0))


def canvas(size: Size, opacity: float) -> Layer:
    down, across = np.indices(size)
    return Layer(0.0, opacity * (1 + np.sin(down / 0.9) * np.sin(across / 1.1)) / 2)


def specks(size: Size, share: float) -> Layer:
    return Layer(255.0, 0.4 * (np.random.default_rng(0).random(size) < share))


def vignette(size: Size, opacity: float) -> Layer:
    return Layer(0.0, opacity * np.hypot(*distances(size)) ** 2 / 2)


def pictures_in(data: Path) -> list[Image.Image]:
    return [Image.open(data / f"scenes/aerial_{number}.jpg") for number in (3, 5, 1)]


def edits(
    pictures: Sequence[Image.Image],
) -> dict[str, tuple[Callable[[Size, float], Layer], Sequence[float]]]:
    """Each edit with its strengths. `pictures` are three that none of the cameras took."""
    covers, blurred = (0.25, 0.5, 0.8), pictures[2].filter(ImageFilter.GaussianBlur(6))
    return {
        "collage template": (partial(template, pictures[0]), covers),
        "screenshot": (screenshot, covers),
        "replaced background": (partial(background, pictures[1]), covers),
        "blurred background": (partial(background, blurred), covers),
        "frame": (frame, (0.1, 0.5)),
        "stickers": (stickers, (3, 12, 40)),
        "caption": (caption, (0.3, 1)),
        "blended picture": (partial(texture, pictures[2]), (0.03, 0.1, 0.25)),
        "large tiled text": (partial(tiled_text, 0.07), (0.05, 0.3, 0.7)),
        "small tiled text": (partial(tiled_text, 0.02), (0.05, 0.15, 0.5)),
        "curved lines": (curved_lines, (0.03, 0.15, 0.5)),
        "crossed lines": (crossed_lines, (0.05, 0.15, 0.5)),
        "canvas": (canvas, (0.03, 0.15)),
        "specks": (specks, (0.001, 0.01)),
        "vignette": (vignette, (0.4, 0.9)),
    }


def drawings(size: Size) -> Iterator[np.ndarray]:
    """Images that no camera took: gradients, and shapes on gradients."""
    ramps = radii(size) / max(size), np.indices(size).sum(0) / sum(size)
    for ramp in ramps:
        for number, (top, fall) in enumerate(((220, 160), (190, 80), (140, 40), (240, 120))):
            grey = np.dstack([top - fall * ramp] * 3).round().astype(np.uint8)
            yield grey
            yield shapes(size, 6, 0.1, number).over(grey)
