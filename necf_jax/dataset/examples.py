"""Any sequence of examples as a data set: a TFDS or grain source, or a list of dicts."""

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from necf_jax.dataset.format import Shard, to_codes
from necf_jax.dataset.reader import Windows
from necf_jax.errors import InputError, plain
from necf_jax.log import track
from necf_jax.runtime.threads import prefetch
from necf_jax.storage.records import json_sha256

MOST_EXAMPLES = 2**31  # An endless grain data set has the length sys.maxsize.
MOST_LEVEL = 1.5  # Floats above it are on another scale than 0 to 1.


class ExampleSource(Protocol):
    """Random access to dicts with `image` and `camera`, and optionally `target` and `position`."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Any: ...


class Example(NamedTuple):
    camera: str
    position: int
    image: np.ndarray  # Codes, with a channel axis.
    target: np.ndarray | None


def first_example(source: Any) -> Example:
    """Refuse what is no sequence of examples. The first one says what the others must be like."""
    is_sequence = all(hasattr(source, name) for name in ("__len__", "__getitem__"))
    if not is_sequence or isinstance(source, Mapping) or not 0 < len(source) < MOST_EXAMPLES:
        raise InputError(
            f"`data` is {source!r:.60}. Give a folder from `prepare()`, or a finite sequence of examples, "
            "such as one split of a TFDS source or a grain MapDataset."
        )
    return _read_example(source, 0)


def _read_example(source: ExampleSource, index: int) -> Example:
    """One example, checked, with its pixels as a prepared data set holds them."""
    found, where = source[index], f"example {index} of `data`"
    if not isinstance(found, Mapping) or not {"image", "camera"} <= found.keys():
        has = f"has {', '.join(map(str, found))}" if isinstance(found, Mapping) else f"is {found!r:.60}"
        raise InputError(
            f"{where} {has}. Give dicts with image and camera, and optionally target and position. "
            "`prepare()` makes those from whole photos and their labels."
        )
    image, target = np.atleast_3d(found["image"]), found.get("target")
    if image.dtype == np.uint8:
        image = image / np.float32(255)
    is_scaled = image.dtype.kind == "f" and np.abs(image).max(initial=0) <= MOST_LEVEL
    if image.shape[2:] not in ((1,), (3,)) or not (is_scaled or image.dtype == np.uint16):
        raise InputError(
            f"{where}: its image is {image.dtype} {image.shape}. Give [height, width] with 1 or 3 channels "
            "last, as floats from 0 to 1, as uint8, or as the uint16 codes of a prepared data set."
        )
    if target is not None:
        with np.errstate(over="ignore"):
            target = np.asarray(target, np.float16)
        if target.shape not in (image.shape[:2], (*image.shape[:2], 1)) or not np.isfinite(target).all():
            raise InputError(f"{where}: its target must be {image.shape[:2]}, and finite in float16.")
        target = target.reshape(image.shape[:2])
    camera, position = plain(found["camera"]), plain(found.get("position", 0))
    if not (isinstance(camera, str | bytes | int) and isinstance(position, int)):
        raise InputError(
            f"{where}: its camera and position are {camera!r:.40} and {position!r:.40}. Give a name or "
            "number, and a whole number."
        )
    name = camera.decode(errors="backslashreplace") if isinstance(camera, bytes) else str(camera)
    return Example(name, position, to_codes(image.astype(np.float32)) if is_scaled else image, target)


class Examples:
    """The `Crops` of a source, which is read once through to sort it by camera and position.

    The crops are the examples' central squares, of the least side that any has.
    """

    name = "`data`"

    def __init__(self, source: Any) -> None:
        self.source, first = source, first_example(source)
        self.channels, self.has_targets = first.image.shape[2], first.target is not None
        indices: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        forms: dict[tuple[str, int], tuple[Any, ...]] = {}  # Each identity's shape and target.
        checksums = []
        examples = prefetch(lambda index: _read_example(source, index), range(len(source)))
        for index, (camera, position, image, target) in enumerate(track(examples, "Examples", len(source))):
            form = image.shape, None if target is None else zlib.crc32(target.tobytes())
            if (image.shape[2], target is not None) != (self.channels, self.has_targets):
                raise InputError(
                    f"example {index} of `data` differs from the first in its channels, or in having a "
                    "target. Make them alike."
                )
            if forms.setdefault((camera, position), form) != form:
                raise InputError(
                    f"example {index} of `data` differs in its size or target from example "
                    f"{indices[camera][position][0]}, of the same camera and position. Those must show the "
                    "same pixels of the sensor, so give crops from elsewhere another position."
                )
            indices[camera][position].append(index)
            checksums.append((camera, position, *form, zlib.crc32(image.tobytes())))
        self.digest, self.side = json_sha256(checksums), min(min(shape[:2]) for shape, _ in forms.values())
        positions = sorted({position for _, position in forms})
        self.positions, self.cameras, self._records = len(positions), list[Shard](), list[np.ndarray]()
        for number, (camera, own) in enumerate(sorted(indices.items())):
            if short := [position for position in positions if len(own[position]) < 2]:
                raise InputError(
                    f"`data`: camera {camera} has {len(own[short[0]])} examples at position {short[0]}. Each "
                    "camera needs two at each position. Add some, or leave the camera out."
                )
            count = max(map(len, own.values()))  # A position with fewer repeats its first ones.
            self._records.append(np.stack([np.resize(own[at], count) for at in positions], 1).ravel())
            self.cameras.append(
                Shard(camera, number, 0, "", "", [False] * count, [*range(count)], {}, {}, {})
            )

    def crops(self, feature: str, windows: Windows, size: int) -> np.ndarray:
        wanted = [int(self._records[shard][record]) for shard, record in zip(*windows[:2], strict=True)]
        whole = {index: getattr(_read_example(self.source, index), feature) for index in set(wanted)}
        depth, dtype = ((self.channels,), np.uint16) if feature == "image" else ((), np.float16)
        out = np.empty((len(wanted), size, size, *depth), dtype)
        for row, (index, *corner) in enumerate(zip(wanted, windows.top, windows.left, strict=True)):
            # An even margin keeps the Bayer phase.
            top, left = (np.array(whole[index].shape[:2]) - self.side) // 4 * 2 + corner
            out[row] = whole[index][top : top + size, left : left + size]
        return out

    def burst(self, camera: Shard, photo: int, position: int) -> int:
        """The example's index, so that validation does not pair a repeated one with itself."""
        return int(self._records[camera.shard][photo * self.positions + position])

    def release(self, cameras: Sequence[Shard]) -> None:
        """Nothing is held."""

    def close(self) -> None:
        """The source is the caller's to close."""
