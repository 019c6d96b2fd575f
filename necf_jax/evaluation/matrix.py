"""The similarity matrix of fingerprints, wherever they are: on the devices, on a disk or in a bucket."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Bool, Float32

from necf_jax.errors import InputError
from necf_jax.evaluation import from_disk
from necf_jax.evaluation.gram import Gram, Part, Similarity
from necf_jax.evaluation.panels import Region, in_units
from necf_jax.extraction.batches import by_row
from necf_jax.extraction.folder import FingerprintFolder, Sample
from necf_jax.extraction.folder_array import StoredArray
from necf_jax.extraction.resident import ResidentFolder
from necf_jax.ops.blocks import LUMINANCE_CELL, BlockFilter, normalised_sums, whole_blocks
from necf_jax.ops.pairwise import spans
from necf_jax.photos.photo import crop_start
from necf_jax.runtime.devices import free_memory, global_mesh
from necf_jax.runtime.hosts import gather, together
from necf_jax.runtime.threads import prefetch, reader_count
from necf_jax.storage import is_remote

Stored = tuple[FingerprintFolder, Sample]
Members = tuple[FingerprintFolder, list[Sample]]


class MixedSizesError(InputError):
    """One camera's fingerprints differ in size."""


@dataclass(frozen=True)
class Matrix:
    scores: Float32[np.ndarray, "references queries"]
    blank: Bool[np.ndarray, " fingerprints"]
    shape: tuple[int, int]
    """Of the central region that was compared."""
    mixed_sizes: bool


def similarity_matrix(
    stored: Sequence[Stored], similarity: Similarity, references: int | None = None, mesh: Mesh | None = None
) -> Matrix:
    """All fingerprints against each other, or the first `references` of them against the rest.

    Every host of `mesh`, which by default is all, makes this call and gets the whole matrix.
    """
    left = [] if references is None else _by_folder(stored[:references])
    parts, split = [*left, *_by_folder(stored[references:])], len(left) or None
    compare = _in_memory if isinstance(stored[0][0], ResidentFolder) else _from_folders
    matrix, weights = compare(parts, similarity, split, mesh or global_mesh())
    if weights is not None:
        for rows in spans(len(matrix.scores), 256):  # In place, since the matrix may fill the memory.
            matrix.scores[rows] = normalised_sums(matrix.scores[rows], weights[rows], weights[references:])
    return matrix


def _by_folder(stored: Sequence[Stored]) -> list[Members]:
    runs = (list(run) for _, run in groupby(stored, lambda one: id(one[0])))
    return [(run[0][0], [sample for _, sample in run]) for run in runs]


def _in_memory(
    parts: Sequence[Members], similarity: Similarity, split: int | None, mesh: Mesh
) -> tuple[Matrix, np.ndarray | None]:
    """The shelves are one panel."""
    panel, rows, weights, blocks = [], [], [], similarity.blocks
    for folder, samples in parts:
        assert isinstance(folder, ResidentFolder)
        held, shape = folder.shelf.of_all_hosts(), whole_blocks(folder.shelf.shape, blocks)
        rows.append(np.array([folder.rows[sample.fingerprint] for sample in samples]))
        if blocks:
            everywhere = jax.jit(blocks.weights, out_shardings=NamedSharding(mesh, P()))(held.cells)
            weights.append(jax.device_get(everywhere)[rows[-1]])
        panel.append(Part(held.values, jax.device_put(everywhere, by_row(mesh)) if blocks else None))
    gram = Gram(mesh, similarity, tuple(len(part.values) // mesh.size for part in panel), split)
    scores = gram.finish(gram.add(gram.start(), panel, shape), rows)
    if not scores.finite.all():
        sample = [sample for _, samples in parts for sample in samples][scores.finite.argmin()]
        raise InputError(f"{sample.path}: its fingerprint is too large to square. Use another model.")
    return Matrix(scores.matrix, scores.blank, shape, False), np.concatenate(weights) if blocks else None


def _from_folders(
    parts: Sequence[Members], similarity: Similarity, split: int | None, mesh: Mesh
) -> tuple[Matrix, np.ndarray | None]:
    with together():
        arrays = [folder.arrays(samples) for folder, samples in parts]
        every = [array for own in arrays for array in own]
        shape = _common_shape(every, [sample for _, samples in parts for sample in samples], similarity)
        by_part = [_regions(*pair, shape, similarity.blocks) for pair in zip(parts, arrays, strict=True)]
    regions = [region for own in by_part for region in own]
    rows, columns = sum(map(len, arrays[:split])), sum(map(len, arrays[split:]))
    device, room = mesh.devices[0], min(map(free_memory, mesh.local_devices)) * 2 // 3  # Beside a panel.
    fits = all(gather(Gram.memory(rows, columns, device) <= room))
    if fits and (mesh.size > 1 or device.platform != "cpu"):
        compared = from_disk.on_devices(by_part, shape, similarity, split, mesh)
    else:
        compared = from_disk.on_host(regions, shape, similarity, split and rows)
    weights = np.array([region.weights for region in regions]) if similarity.blocks else None
    return Matrix(*compared, shape, len({array.shape for array in every}) > 1), weights


def _common_shape(
    arrays: list[StoredArray], samples: list[Sample], similarity: Similarity
) -> tuple[int, int]:
    def described(position: int) -> str:
        height, width = arrays[position].shape
        return f"{samples[position].path or arrays[position].path} is {width}×{height}"

    height, width = (min(array.shape[axis] for array in arrays) for axis in range(2))
    if similarity.crop is None:
        by_camera: dict[str, dict[tuple[int, int], int]] = defaultdict(dict)
        for position, (array, sample) in enumerate(zip(arrays, samples, strict=True)):
            by_camera[sample.camera].setdefault(array.shape, position)
        for camera, sizes in by_camera.items():
            if len(sizes) > 1:
                raise MixedSizesError(
                    f"camera {camera!r} has photos of {len(sizes)} sizes: "
                    f"{', '.join(map(described, list(sizes.values())[:5]))}. Leave out those resized "
                    f"or turned, or compare their centres with `crop={min(height, width)}`."
                )
    elif similarity.crop > min(height, width):
        smallest = min(range(len(arrays)), key=lambda position: min(arrays[position].shape))
        raise InputError(
            f"{described(smallest)}, less than the crop. Pass `crop={min(height, width)}` or less."
        )
    else:
        height = width = similarity.crop
    return whole_blocks((height, width), similarity.blocks)


def _regions(
    members: Members, arrays: Sequence[StoredArray], shape: tuple[int, int], blocks: BlockFilter | None
) -> list[Region]:
    folder, samples = members

    def region(sample: Sample, array: StoredArray) -> Region:
        top, left = (crop_start(whole, part) for whole, part in zip(array.shape, shape, strict=True))
        if blocks is None:
            return Region(array, top, left, None)
        top, left = top - top % blocks.block, left - left % blocks.block  # The grid starts at the corner.
        cells = folder.luminance(sample, array.shape)
        area = slice(top, top + shape[0]), slice(left, left + shape[1])
        if folder.blocks:  # Its blocks were chosen from the whole fingerprint, and the others are gone.
            weights = blocks.weights(cells)[in_units(area, blocks.block)]
        else:
            weights = blocks.weights(cells[:, *in_units(area, LUMINANCE_CELL)])
        return Region(array, top, left, weights)

    pairs = zip(samples, arrays, strict=True)
    return list(prefetch(lambda pair: region(*pair), pairs, workers=reader_count(is_remote(folder.path))))
