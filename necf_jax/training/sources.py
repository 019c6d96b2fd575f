"""Where batches come from: a prepared data set, any sequence of examples, or the simulator."""

import hashlib
from typing import Protocol

import numpy as np
from ml_collections import ConfigDict

from necf_jax.dataset.examples import Examples, ExampleSource, first_example
from necf_jax.dataset.format import DatasetMetadata, Shard, from_codes, to_codes
from necf_jax.dataset.reader import Crops, Dataset, Windows
from necf_jax.dataset.sampler import IdentitySampler, Rows
from necf_jax.errors import InputError
from necf_jax.log import get_logger
from necf_jax.ops.images import to_grey
from necf_jax.photos.entries import is_path
from necf_jax.simulator.batches import check_simulation, simulated_batch
from necf_jax.storage import StrPath, as_place
from necf_jax.training.objective import losses_needing

logger = get_logger(__name__)

Data = StrPath | ExampleSource | None
HostBatch = dict[str, np.ndarray]

ROUND = 120  # Steps between two uses of a simulated batch. Most counts of worker processes divide it.
VALIDATION_PHOTOS = 8  # For each identity.
VALIDATION_SEED = 2**31  # Above every training seed.


class BatchSource(Protocol):
    digest: str  # Identifies the data, so that a run resumes only on the same.
    num_steps: int
    photos_per_target: int  # The global batch comes in runs of this many rows that have the same target.

    def batch(self, step: int, start: int, stop: int, rows_per_target: int = 1) -> HostBatch:
        """Rows `start` to `stop` of the global batch of `step`. A pure function.

        The target comes once for each `rows_per_target` rows. That number divides `photos_per_target`.
        """

    def fixed_crops(self) -> "DatasetSource | None":
        """The crops that all batches come from, for the devices to keep. None if steps draw new pixels."""

    def validation(self) -> HostBatch | None:
        """Crops of cameras that are never trained on. Beside a batch's keys it has `position` and `burst`."""

    def close(self) -> None:
        """Free its files and memory."""


def open_source(config: ConfigDict, data: Data, channels: int) -> BatchSource:
    """The source that `config` names, for a network with that many input channels."""
    if config.source == "simulator":
        if data is not None:
            raise InputError("this config draws from the simulator. Leave out `data`.")
        return SimulatorSource(config, channels)
    if data is None:
        raise InputError("this config trains on a data set. Give `data`, a folder made by `prepare()`.")
    crops = Dataset(as_place(data)) if is_path(data) else Examples(data)
    return DatasetSource(config, crops, channels)


def channels_of(data: StrPath | ExampleSource) -> int:
    if is_path(data):
        return DatasetMetadata.read(as_place(data)).layout.channels
    return int(first_example(data).image.shape[2])


def lacks_targets(data: Data) -> bool:
    return data is not None and not is_path(data) and first_example(data).target is None


class SimulatorSource:
    digest, photos_per_target = "simulator", 1

    def __init__(self, config: ConfigDict, channels: int) -> None:
        check_simulation(config.simulation, channels)
        self.config = config
        self.num_steps = config.num_steps
        self._drawn: dict[int, tuple[tuple[int, int, int], HostBatch]] = {}  # By place in the round.

    def batch(self, step: int, start: int, stop: int, rows_per_target: int = 1) -> HostBatch:
        """Each `ROUND` batches are drawn once, and used `simulation.uses` times in other orientations."""
        simulation, seed = self.config.simulation, self.config.seed
        if simulation.uses == 1:
            return simulated_batch(simulation, seed, step, start, stop)
        passes, place = divmod(step, ROUND)
        round_, use = divmod(passes, simulation.uses)
        key, held = (round_ * ROUND + place, start, stop), self._drawn.get(place)
        if held is None or held[0] != key:
            held = self._drawn[place] = key, simulated_batch(simulation, seed, *key)
        return {name: _oriented(array, use) for name, array in held[1].items()}

    def fixed_crops(self) -> None:
        return None

    def validation(self) -> HostBatch | None:
        if not self.config.validation.share:
            return None
        count = self.config.validation.crops
        batch = simulated_batch(self.config.simulation, VALIDATION_SEED, 0, 0, count)
        return batch | {"position": np.zeros(count, np.int32), "burst": np.arange(count, dtype=np.int32)}

    def close(self) -> None:
        self._drawn.clear()


def _oriented(array: np.ndarray, orientation: int) -> np.ndarray:
    """A batch of images in one of their eight orientations. Labels stay as they are."""
    if array.ndim < 3:
        return array
    flipped = array.swapaxes(1, 2) if orientation % 2 else array
    return np.ascontiguousarray(np.rot90(flipped, orientation // 2, (1, 2)))


class DatasetSource:
    def __init__(self, config: ConfigDict, dataset: Crops, channels: int) -> None:
        self.config, self.dataset, self.channels = config, dataset, channels
        self.adds_noise = bool(losses_needing(config, "noise"))
        self.photos_per_target = 1 if self.adds_noise else config.photos_per_identity
        self.digest = dataset.digest
        self.cameras, self.held_out = _hold_out(dataset, config.validation)
        self._check()
        self.tiles = dataset.side // config.crop_size  # Along each side of a stored crop.
        self.positions = dataset.positions * self.tiles**2
        self.photos = {camera.name: _usable_photos(camera) for camera in dataset.cameras}
        counts = tuple(len(self.photos[camera.name]) for camera in self.cameras)
        self.sampler = IdentitySampler(
            counts, self.positions, config.batch_size, config.photos_per_identity, config.seed
        )
        self.num_steps = config.num_steps or -(-config.num_epochs * sum(counts) // config.batch_size)
        logger.info(
            f"Training on {sum(counts)} photos of {len(counts)} cameras, at {self.positions} crop positions."
        )
        if self.held_out:
            logger.info(f"Held out for validation: {', '.join(camera.name for camera in self.held_out)}.")
        elif config.validation.share:
            logger.warning("no validation: it takes four cameras, two of them to hold out.")

    def batch(self, step: int, start: int, stop: int, rows_per_target: int = 1) -> HostBatch:
        batch = self._read(self.cameras, self.sampler.rows(step, start, stop), rows_per_target)
        return self._add_noise(batch, self.config.seed, step, start)

    def fixed_crops(self) -> "DatasetSource | None":
        return None if self.adds_noise else self

    def validation(self) -> HostBatch | None:
        if not self.held_out:
            return None
        budget, rng = self.config.validation.crops, np.random.default_rng(VALIDATION_SEED)
        cameras = self.held_out[: budget // 2]
        most = budget // len(cameras)
        each = min(most, max(VALIDATION_PHOTOS, most // self.positions))
        chosen = [rng.permutation(len(self.photos[camera.name]))[:each] for camera in cameras]
        positions = rng.permutation(self.positions)[: budget // sum(map(len, chosen))]
        cells = [(c, photo, at) for at in positions for c, photos in enumerate(chosen) for photo in photos]
        rows = Rows(*np.array(cells).T)
        bursts = [
            self.dataset.burst(cameras[c], self.photos[cameras[c].name][photo], at // self.tiles**2)
            for c, photo, at in cells
        ]
        batch = self._add_noise(self._read(cameras, rows), VALIDATION_SEED, 0, 0)
        self.dataset.release(cameras)
        return batch | {"position": rows.position.astype(np.int32), "burst": np.array(bursts, np.int32)}

    def close(self) -> None:
        self.dataset.close()

    def images(self, cameras: list[Shard], rows: Rows) -> np.ndarray:
        """The crops as stored integers, with the channels that the network takes."""
        photos = np.empty_like(rows.photo)
        for index in np.unique(rows.camera):
            own = rows.camera == index
            photos[own] = self.photos[cameras[index].name][rows.photo[own]]
        images = self._crops("image", cameras, rows._replace(photo=photos))
        if images.shape[-1] > self.channels:  # One at a time, which stays in the processor's cache.
            return np.stack([to_codes(to_grey(from_codes(image))) for image in images])[..., None]
        return images

    def targets(self, cameras: list[Shard], camera: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Every photo of a camera has the same, so all are read from its first."""
        return self._crops("target", cameras, Rows(camera, np.zeros_like(camera), position))

    def identities(self, rows: Rows) -> np.ndarray:
        return (rows.camera * self.positions + rows.position).astype(np.int32)

    def _check(self) -> None:
        name, side = self.dataset.name, self.dataset.side
        if self.config.crop_size > side:
            raise InputError(
                f"{name}: its crops are {side} pixels a side, less than crop_size {self.config.crop_size}. "
                f"Give `config.crop_size={side}`, or prepare a data set with a larger `crop`."
            )
        if self.channels > self.dataset.channels:
            raise InputError(f"{name}: is grey, and this network takes colour. Prepare with `colour=True`.")
        if len(self.cameras) < (2 if losses_needing(self.config, "pairs") else 1):
            raise InputError(
                f"{name}: has {'one' if self.cameras else 'no'} camera to train on, and a triplet takes two. "
                f"Add another's photos{', or name fewer validation.cameras' if self.held_out else ''}."
            )

    def _read(self, cameras: list[Shard], rows: Rows, rows_per_target: int = 1) -> HostBatch:
        batch = {"image": self.images(cameras, rows), "identity": self.identities(rows)}
        camera, position = rows.camera[::rows_per_target], rows.position[::rows_per_target]
        if self.adds_noise or not self.dataset.has_targets:
            return batch
        return batch | {"target": self.targets(cameras, camera, position)}

    def _crops(self, feature: str, cameras: list[Shard], rows: Rows) -> np.ndarray:
        size, dataset = self.config.crop_size, self.dataset
        margin = (dataset.side - self.tiles * size) // 4 * 2  # Even, which keeps the Bayer phase.
        stored, tile = np.divmod(rows.position, self.tiles**2)
        top, left = (margin + size * index for index in np.divmod(tile, self.tiles))
        shards = np.array([camera.shard for camera in cameras])[rows.camera]
        return dataset.crops(
            feature, Windows(shards, rows.photo * dataset.positions + stored, top, left), size
        )

    def _add_noise(self, batch: HostBatch, seed: int, step: int, start: int) -> HostBatch:
        """For the denoising loss: white noise on each image, which becomes its target on a 0-255 scale."""
        if not self.adds_noise:
            return batch
        count, *shape, _ = batch["image"].shape
        rngs = (np.random.default_rng((seed, 2, step, start + row)) for row in range(count))
        noise = self.config.loss.noise * np.stack([rng.standard_normal(shape, np.float32) for rng in rngs])
        return batch | {"image": from_codes(batch["image"]) + noise[..., None] / 255, "target": noise}


def _hold_out(dataset: Crops, validation: ConfigDict) -> tuple[list[Shard], list[Shard]]:
    """The cameras to train on and to validate on. Their names alone decide, so that runs can be compared."""
    cameras, share, named = dataset.cameras, validation.share, set(map(str, validation.cameras))
    shuffled = sorted(cameras, key=lambda camera: hashlib.sha256(ascii(camera.name).encode()).digest())
    if unknown := sorted(named - {camera.name for camera in cameras}):
        raise InputError(
            f"{dataset.name}: has no camera {unknown[0]}, which validation.cameras names. It has "
            f"{', '.join(camera.name for camera in cameras):.400}."
        )
    if named:
        held_out = [camera for camera in shuffled if camera.name in named]
        return [camera for camera in shuffled if camera.name not in named], held_out
    count = min(max(2, round(share * len(cameras))), len(cameras) - 2) if share and len(cameras) >= 4 else 0
    return shuffled[count:], shuffled[:count]


def _usable_photos(camera: Shard) -> np.ndarray:
    """Scenes, if there are two. Flat fields made the target, and are easier than any photo met in use."""
    scenes = [photo for photo, flat in enumerate(camera.flat) if not flat]
    return np.array(scenes) if len(scenes) >= 2 else np.arange(len(camera.flat))
