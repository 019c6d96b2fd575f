"""The `FingerprintStore` protocol, and what is known of the fingerprints in a store.

`folder.FolderStore` keeps them in files, and `device_store.DeviceStore` in the devices' memory. Every host
makes the same calls to a store, and gets the same results.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float32

from necf_jax.errors import InputError
from necf_jax.ops.bits import pack_signs
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.sharding import AnyArray, namespace
from necf_jax.photos.entries import Columns
from necf_jax.photos.traits import Traits
from necf_jax.storage import Place

STORAGES = ("float32", "float16", "bits")

Shape = tuple[int, int]
Window = tuple[slice, slice]


@dataclass(frozen=True)
class Sample:
    """One fingerprint, of one photo or of several. Its fields are the columns of a folder's index."""

    path: str
    camera: str
    fingerprint: str
    burst: str = ""
    camera_model: str = ""
    flat: int | None = None
    method: str = ""
    width: int | None = None
    checksum: int | None = None
    luminance: str = ""
    luminance_checksum: int | None = None
    digests: str = ""
    """Of each of its photos' content, with spaces between."""
    portrait: int | None = None
    """1 if the photo, before any crop, is stored higher than wide. This is not a phone's portrait mode."""
    traits: str = field(default="", repr=False)
    """Its first photo's `Traits`, as text. They are too long for the index."""
    columns: Columns = field(default=(), repr=False)
    """The manifest's further columns, which follow the others in the index."""

    def column(self, name: str) -> str:
        """The text of any column of the index. It is empty if the sample has none."""
        value = getattr(self, name) if name in COLUMNS else dict(self.columns).get(name)
        return "" if value is None else str(value)


COLUMNS = tuple(one.name for one in fields(Sample) if one.name not in ("traits", "columns"))


def further_columns(columns: Iterable[tuple[str, str]]) -> Columns:
    """A manifest's further columns, renamed where an index or a report has its own of that name."""
    return tuple((f"manifest_{name}" if name in (*COLUMNS, "role") else name, cell) for name, cell in columns)


@dataclass(frozen=True)
class Index:
    """A store's samples, and how their fingerprints were made."""

    path: Place
    """The folder that holds the fingerprints, or that would if they left the devices."""
    samples: list[Sample]
    extractor: dict[str, Any] | None = None
    """What `Extractor.record` gave; None for another program's folder."""
    storage: str = "float32"
    bursts: bool = False
    blocks: BlockFilter | None = None
    skipped: list[dict[str, str]] = field(default_factory=list)
    """The `path` of each photo that could not be used, and the `reason`."""
    unlisted: int = 0
    """How many fingerprints in the folder its index file does not list."""

    def setting(self, name: str) -> Any:
        """One of the extractor's settings, or None if it is not recorded."""
        return self.extractor["settings"].get(name) if self.extractor else None


@dataclass(frozen=True)
class PanelPlan:
    """How fingerprints are read for a matrix: in panels, each with the same window of all of them."""

    shape: Shape
    """Of the central region that is compared."""
    windows: list[Window]
    """They cover that region."""
    dtype: np.dtype
    """Of the panels. Bytes hold packed signs."""
    blocks: BlockFilter | None
    mesh: Mesh | None
    """The panels are sharded over this by fingerprint, or without it are NumPy arrays."""


class Panel(NamedTuple):
    values: AnyArray
    weights: AnyArray = None
    """Of the window's blocks, if blocks are filtered."""


class Panels(NamedTuple):
    """Some samples of a store, read by a `PanelPlan`."""

    rows: int
    """Of a panel, on each device. Rows that hold no sample may hold anything."""
    order: np.ndarray
    """The row of each sample."""
    weights: np.ndarray | None
    """Each sample's block weights, for the whole region."""
    panels: Iterator[Panel]
    """One for each window. Its memory may be overwritten once the next is asked for."""


class Content(NamedTuple):
    """What a store holds of one sample."""

    values: Float32[np.ndarray, "h w"]
    cells: np.ndarray | None
    """Its `cell_luminance`."""
    digests: str


class FingerprintStore(Protocol):
    @property
    def index(self) -> Index: ...

    @property
    def on_devices(self) -> bool:
        """Whether all of it is on the devices of all hosts, as stored. It then gives one whole panel."""

    def shapes(self, samples: Sequence[Sample]) -> list[Shape]:
        """The height and width of each sample's fingerprint."""

    def read(self, sample: Sample, shape: Shape | None = None) -> Float32[np.ndarray, "h w"]:
        """One fingerprint, or its centre of that shape. Bits become ±1."""

    def panels(self, samples: Sequence[Sample], plan: PanelPlan) -> Panels: ...

    def replace(
        self, changes: Mapping[Sample, Callable[[Content], Content]], scratch: Place
    ) -> "FingerprintStore":
        """The store with those samples changed, to use in its place. No file changes outside `scratch`."""

    def not_finite(self, sample: Sample) -> InputError:
        """The error for a fingerprint whose energy is not finite."""


def frame_of(store: FingerprintStore, sample: Sample) -> Shape | None:
    """The height and width of the sample's whole photo, unless the store has only a part and no record."""
    if traits := Traits.parse(sample.traits):
        return traits.shape
    is_part = store.index.blocks or any(map(store.index.setting, ("crop", "half", "preset")))
    return None if is_part else store.shapes([sample])[0]


def encode(fingerprint: Float32[AnyArray, "h w"], storage: str) -> AnyArray:
    """The array to store. Correlation ignores scale, so float16 is scaled to the top of its range."""
    if storage == "bits":
        return pack_signs(fingerprint)
    if storage == "float16":
        peak = namespace(fingerprint).maximum(fingerprint.max(), -fingerprint.min())
        return (fingerprint / ((peak + (peak == 0)) / 1024)).astype(np.float16)
    return fingerprint
