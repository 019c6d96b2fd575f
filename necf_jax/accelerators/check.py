"""`necf check`: running every program on the devices found, and comparing its result with the CPU's.

Each trial runs the product's own code on made-up input whose answer `references` knows. No image is square
and no two neighbouring devices get the same one, so that a result which is transposed or on the wrong device
is far off.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from necf_jax import ops
from necf_jax.accelerators import references
from necf_jax.dataset.format import from_codes
from necf_jax.errors import InputError, VerificationError
from necf_jax.extraction.extract import extract
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder import open_folder
from necf_jax.extraction.programs import Finishing, network_method, rows_of, trace_extraction
from necf_jax.extraction.runner import estimate_of, fetched
from necf_jax.extraction.stores import STORAGES, Panel, encode
from necf_jax.gallery.cache import spectrum_on
from necf_jax.gallery.search_crops import best_shifts
from necf_jax.gallery.search_whole import aligned_projections, flipped_z_scores
from necf_jax.matching.matrix import Similarity, add_on_device, trace_matrix
from necf_jax.matching.peak import correlation_sums, pce_from
from necf_jax.models.dncnn import DnCNN
from necf_jax.models.model_file import load_model
from necf_jax.ops.gram import add_program
from necf_jax.ops.likelihood import SATURATED
from necf_jax.photos.photo import Photo
from necf_jax.runtime.compilation import enable_compilation_cache
from necf_jax.runtime.devices import by_row, data_mesh, global_mesh
from necf_jax.runtime.flops import flops_by_precision, peak_flops
from necf_jax.runtime.hosts import distributed_mode, gather, warn_of_idle_gpus
from necf_jax.training.config import load_config
from necf_jax.training.device_data import CropTable, gather_program
from necf_jax.training.optimizer import build_optimizer
from necf_jax.training.step import initial_state, make_train_step

_ROW = "{:<28}{:>9}{:>9}  {:<10}{:>22}{:>9}"

# Of the error's norm over the answer's. A TPU's logarithm is rougher than a CPU's, and a gradient jumps
# wherever rounding moves a value across a ReLU's zero.
NETWORK_TOLERANCE = {"float32": 2e-3, "tf32": 4e-3, "bfloat16": 1e-2}
GRADIENT_TOLERANCE = {"float32": 5e-3, "bfloat16": 5e-2}
FILTER_TOLERANCE = 1e-3
STORAGE_TOLERANCE = {"float32": 1e-3, "float16": 2e-3, "bits": 5e-2}  # A value near 0 may take either sign.
MATRIX_TOLERANCE = 1e-4
COUNT_TOLERANCE = 2e-7  # Bits are counted exactly, and only the division rounds.
WHITE = 65535


@dataclass(frozen=True)
class Sizes:
    photo: tuple[int, int]
    crop: int  # Of the train step, with `micro_batch` crops twice over on each device.
    micro_batch: int
    depth: int
    fingerprints: int  # In the matrix, each of the size `stored`.
    stored: tuple[int, int]
    repeats: int  # Of each timed run.


ON_CPU = Sizes((192, 256), 32, 4, 3, 45, (64, 96), 2)
ON_ACCELERATOR = Sizes((1024, 1536), 128, 32, 5, 1001, (256, 384), 8)


@dataclass(frozen=True)
class Outcome:
    name: str
    error: float
    tolerance: float
    speed: str = ""
    seconds: float = 0  # Of one run,
    programs: Sequence[tuple[jax.stages.Traced, int]] = ()  # in which each device runs these.

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance  # Not so for NaN.


Trial = Callable[[Sizes], Iterator[Outcome]]


def check_devices(chosen: Sequence[Trial] | None = None) -> Iterator[str]:
    """The lines of a report, as each trial ends, and then a `VerificationError` if any failed.

    Every host makes this call. Errors are the worst of all hosts, and speeds are this host's.
    """
    references.host_cpu()
    enable_compilation_cache()
    warn_of_idle_gpus()
    device, hosts = jax.local_devices()[0], jax.process_count()
    sizes = ON_CPU if device.platform == "cpu" else ON_ACCELERATOR
    where = f" on {hosts} hosts" if hosts > 1 else ""
    yield f"{jax.device_count()} × {device.device_kind}{where}, with JAX {jax.__version__}"
    if device.platform == "cpu":
        yield "JAX found no GPU or TPU. To use one, install the cuda12, cuda13 or tpu extra."
    yield _ROW.format("", "Error", "Allowed", "", "Speed", "Of peak")
    failed, logger = [], logging.getLogger("necf_jax.extraction")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        for own in (outcome for trial in chosen or TRIALS for outcome in trial(sizes)):
            outcome = replace(own, error=float(np.max(gather(own.error))))
            if not outcome.passed:
                failed.append(outcome.name)
            errors = (
                f"{outcome.error:.1e}",
                f"{outcome.tolerance:.1e}",
                "ok" if outcome.passed else "MISMATCH",
            )
            yield _ROW.format(outcome.name, *errors, outcome.speed, share_of_peak(outcome, device)).rstrip()
    finally:
        logger.setLevel(level)
    if failed:
        raise VerificationError(
            f"{device.device_kind} does not give the CPU's result in: {'; '.join(failed)}. Do not rely on "
            "those programs here. Try another version of JAX and of the driver, and report this table."
        )


def share_of_peak(outcome: Outcome, device: jax.Device) -> str:
    """The time that its convolutions and products would take at the device's peak, over the time it took."""
    least = 0.0
    for traced, times in outcome.programs:
        for precision, count in flops_by_precision(traced.jaxpr.jaxpr).items():
            least += times * count / (peak_flops(device, precision) or np.inf)
    return f"{100 * least / outcome.seconds:.1f} %" if least else ""


def _error(found: Any, expected: Any) -> float:
    """The worst among the arrays of a sequence."""
    if np.shape(found) != np.shape(expected):
        return np.inf
    pairs = zip(found, np.asarray(expected, np.float64), strict=True)
    return float(np.max([np.linalg.norm(one - other) / np.linalg.norm(other) for one, other in pairs]))


def _seconds(run: Callable[[], Any], sizes: Sizes) -> float:
    """The time of one run among several that queue up, as in real work. `run` must be compiled."""
    start = time.perf_counter()
    jax.block_until_ready([run() for _ in range(sizes.repeats)])
    return (time.perf_counter() - start) / sizes.repeats


def _rate(count: float, unit: str, seconds: float) -> str:
    return f"{count / seconds:,.1f} {unit}/s"


def _sharded(values: np.ndarray, order: np.ndarray, mesh: Mesh) -> jax.Array:
    """`values[order]`, of which each host makes its own rows."""
    shape = (len(order), *values.shape[1:])
    return jax.make_array_from_callback(
        shape, by_row(mesh), lambda index: values[order[index[0] if index else ...]]
    )


def _codes(values: np.ndarray) -> np.ndarray:
    return (np.clip(values, 0, 1) * WHITE).astype(np.uint16)


def _images(shape: tuple[int, ...]) -> np.ndarray:
    """Three of noise on a slope of brightness."""
    slope = np.linspace(0.2, 0.7, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    return _codes(slope * np.random.default_rng(0).normal(1, 0.1, (3, *shape)))


def _photos(images: np.ndarray, count: int) -> list[Photo]:
    kind: Any = "raw" if images.ndim == 3 else "processed"
    return [
        Photo(Path(str(n)), images[n % 3], np.zeros((2, 2), "f4"), WHITE, kind, None, images.shape[1:3], "")
        for n in range(count)
    ]


def train_step(sizes: Sizes) -> Iterator[Outcome]:
    """Try the step on all hosts' devices. Its batch repeats eight crops, which leaves the loss the same."""
    mesh, rng, side = global_mesh(), np.random.default_rng(0), sizes.crop
    # Each crop shares its scene with one crop of another sensor, so no rounding changes its hardest negative.
    identities, scenes = np.arange(8, dtype=np.int32) // 2, (np.arange(8) + 1) // 2 % 4
    sensor, scene = rng.normal(size=(2, 4, side, side))
    noise = sensor[identities] + 2 * scene[scenes] + rng.normal(size=(8, side, side))
    crops = {"image": _codes(0.4 + 0.05 * noise)[..., None], "target": sensor[identities].astype("f2")}
    crops["identity"] = identities
    order = rng.permutation(2 * sizes.micro_batch * mesh.size) % 8
    batch, expected = {key: _sharded(values, order, mesh) for key, values in crops.items()}, None

    for precision, tolerance in GRADIENT_TOLERANCE.items():
        keys = {"precision": precision, "model.depth": sizes.depth, "micro_batch_size": sizes.micro_batch}
        config = load_config("paper", keys | {"optimizer.weight_decay": 0.0})
        network, optimizer = DnCNN(sizes.depth, skip=True), build_optimizer(config, 1)
        states = [initial_state(network, optimizer, mesh)]
        if expected is None:
            plain = crops | {"image": from_codes(crops["image"]), "target": crops["target"].astype("f4")}
            expected = references.gradients(jax.device_get(states[0].params), plain, config)
        step = make_train_step(network, optimizer, config, mesh)
        traced = step.trace(states[0], batch)

        def run(step: Any = step, states: list[Any] = states) -> Any:
            states[0], metrics = step(states[0], batch)
            return metrics

        run()
        momentum = jax.device_get(optax.tree.get(states[0].opt_state, "mu"))  # A tenth of the gradient.
        error = _error([10 * ravel_pytree(momentum)[0]], [ravel_pytree(expected)[0]])
        seconds = _seconds(run, sizes)
        speed = _rate(len(order), "crops", seconds)
        yield Outcome(f"train step, {precision}", error, tolerance, speed, seconds, [(traced, 1)])


def batch_gather(sizes: Sizes) -> Iterator[Outcome]:
    """Try gathering a batch from a data set that the devices of all hosts hold."""
    mesh, rng = global_mesh(), np.random.default_rng(0)
    crops = rng.normal(size=(21, sizes.crop, sizes.crop)).astype(np.float16)
    table, count = CropTable(len(crops), crops.shape[1:], mesh), 2 * sizes.micro_batch * mesh.size
    held = table.load(lambda numbers: crops[numbers], "Loading crops", lambda _: None)
    indices = rng.integers(len(crops), size=(count, 2), dtype=np.uint32)
    run = partial(gather_program(table, table, 1), held, held, _sharded(indices, np.arange(count), mesh))
    batch, errors = run(), []
    for column, (key, values) in enumerate({"image": crops.view(np.uint16), "target": crops}.items()):
        shards = batch[key].addressable_shards
        errors += [_error(np.asarray(s.data), values[indices[s.index[0], column]]) for s in shards]
    yield Outcome("batch gather", float(np.max(errors)), 0, _rate(count, "crops", _seconds(run, sizes)))


def _residuals(
    extractor: Extractor, images: np.ndarray, expected: np.ndarray, sizes: Sizes
) -> tuple[float, str, float]:
    """The error and the speed, and the seconds of a batch. The last batch compared is not full."""
    count = extractor.runner.mesh.size
    found = [residual for _, residual in extractor.residuals(_photos(images, count + 1))]
    start = time.perf_counter()
    jax.block_until_ready(
        [one for _, one in extractor.runner.residuals(_photos(images, count * sizes.repeats))]
    )
    seconds = (time.perf_counter() - start) / sizes.repeats
    error = _error(found, expected[np.arange(count + 1) % 3])
    return error, _rate(count * sizes.photo[0] * sizes.photo[1] / 1e6, "Mpixel", seconds), seconds


def networks(sizes: Sizes) -> Iterator[Outcome]:
    for kind, channels, precisions in (("raw", (), NETWORK_TOLERANCE), ("processed", (3,), ["float32"])):
        model, images = load_model(f"default-{kind}"), _images((*sizes.photo, *channels))
        expected = references.residuals(model, images.reshape(3, *sizes.photo, -1) / WHITE)
        for precision in precisions:
            error, speed, seconds = _residuals(Extractor(model, precision=precision), images, expected, sizes)
            traced = trace_extraction(network_method(kind, model, precision), data_mesh(), images.shape[1:])
            name = f"{kind} network, {precision}"
            yield Outcome(name, error, NETWORK_TOLERANCE[precision], speed, seconds, [traced["residual"]])


def wavelet(sizes: Sizes) -> Iterator[Outcome]:
    images = _images(sizes.photo)
    expected = np.stack([references.wavelet_residual(255 / WHITE * image) for image in images])
    error, speed, _ = _residuals(Extractor("wavelet"), images, expected, sizes)
    yield Outcome("wavelet", error, FILTER_TOLERANCE, speed)


def postprocessing(sizes: Sizes) -> Iterator[Outcome]:
    runner, (height, width) = Extractor("wavelet").runner, sizes.photo
    pattern = np.cos(np.add.outer(np.arange(height) * np.pi / 4, np.arange(width) * np.pi / 8))
    fingerprints = (np.random.default_rng(0).normal(size=(3, height, width)) + pattern / 4).astype("f4")
    order = np.arange(runner.mesh.size) % 3
    rows = [(row, None) for row in rows_of(_sharded(fingerprints, order, runner.mesh), len(order))]
    for name, estimates_k in (("Wiener", False), ("notch", True)):
        run = partial(runner.finish, rows, Finishing(True, estimates_k))
        expected = np.stack([references.postprocess(one, estimates_k) for one in fingerprints])
        error = _error([fetched(row) for row in rows_of(run().values, len(order))], expected[order])
        speed = _rate(len(order) * height * width / 1e6, "Mpixel", _seconds(run, sizes))
        yield Outcome(f"post-processing, {name}", error, FILTER_TOLERANCE, speed)


def storages(sizes: Sizes) -> Iterator[Outcome]:
    """Try extracting files into a fingerprint folder, and read that back as `evaluate` does."""
    images, extractor = _images(sizes.stored), Extractor("wavelet")
    exact = [references.postprocess(references.wavelet_residual(255 / WHITE * x), False) for x in images]
    with TemporaryDirectory() as name, distributed_mode(False):
        paths = [Path(name, f"{number}.npy") for number in range(len(images))]
        for path, image in zip(paths, images, strict=True):
            np.save(path, image)
        for storage in STORAGES:
            found: np.ndarray = np.full(images.shape, np.nan, np.float32)
            try:
                folder = open_folder(extract(paths, Path(name, storage), extractor, storage=storage))
                found[...] = [folder.read(sample) for sample in folder.index.samples]
            except InputError:  # The input is sound, so a result was not finite, or failed its checksum.
                found[...] = np.nan
            expected = np.sign(exact) if storage == "bits" else np.stack(exact)
            if storage == "float16":  # It is scaled to fill that type's range.
                expected, found = (x / np.abs(x).max((1, 2), keepdims=True) for x in (expected, found))
            yield Outcome(f"folder, {storage}", _error(found, expected), STORAGE_TOLERANCE[storage])


def matrices(sizes: Sizes) -> Iterator[Outcome]:
    """Try the matrices of values and of bits, on the devices of all hosts."""
    mesh, rng, count = global_mesh(), np.random.default_rng(0), sizes.fingerprints
    fingerprints = (rng.normal(size=(31, *sizes.stored)) + rng.normal(0.5, 1, sizes.stored)).astype("f4")
    order = rng.permutation(count + -count % mesh.size) % len(fingerprints)
    flat = fingerprints.reshape(len(fingerprints), -1)
    signs = np.sign(flat, dtype=np.float64)
    for storage, exact in (
        ("float32", np.asarray(np.corrcoef(flat))),
        ("bits", signs @ signs.T / signs.shape[1]),
    ):
        similarity = Similarity(bits=storage == "bits")
        stored = _sharded(np.stack([encode(one, storage) for one in fingerprints]), order, mesh)
        run = partial(matrix_on_devices, stored, count, sizes.stored, similarity)
        error, seconds = _error(run(), exact[np.ix_(order[:count], order[:count])]), _seconds(run, sizes)
        programs = list(trace_matrix(mesh, count, sizes.stored, similarity).values())
        speed = _rate(count**2 / 1e3, "k pairs", seconds)
        yield Outcome(f"matrix, {storage}", error, MATRIX_TOLERANCE, speed, seconds, programs)


def matrix_on_devices(stored: Any, count: int, shape: tuple[int, int], similarity: Similarity) -> np.ndarray:
    """What `evaluate` runs for the first `count` of these fingerprints, which are sharded by row."""
    mesh = stored.sharding.mesh
    gram = similarity.gram([len(stored) // mesh.size], mesh)
    sums = add_program(add_on_device, gram, None, shape)(gram.start(), [[Panel(stored)]])
    return gram.finish(sums, [np.arange(count)])[0]


def host_matrices(sizes: Sizes) -> Iterator[Outcome]:
    """Try the library's two matrices on NumPy arrays, which they send to this host's devices."""
    x = np.random.default_rng(0).normal(size=(81, sizes.stored[0] * sizes.stored[1])).astype("f4")
    x += x[0]
    signs = np.sign(x, dtype=np.float64)
    for name, function, rows, exact, tolerance in (
        ("ncc_matrix", ops.ncc_matrix, x, np.asarray(np.corrcoef(x)), MATRIX_TOLERANCE),
        (
            "bit_correlation",
            ops.bit_correlation,
            ops.pack_signs(x),
            signs @ signs.T / x.shape[1],
            COUNT_TOLERANCE,
        ),
    ):
        run = partial(function, rows[:40], rows[40:])
        error, speed = _error(run(), exact[:40, 40:]), _rate(40 * 41 / 1e3, "k pairs", _seconds(run, sizes))
        yield Outcome(f"ops.{name}", error, tolerance, speed)


def gallery(sizes: Sizes) -> Iterator[Outcome]:
    """Try enrolling, each search and the score, on this host's last device."""
    rng, shape, device = np.random.default_rng(0), sizes.photo, jax.local_devices()[-1]
    enrolled = rng.normal(size=shape).astype("f4")
    photos = (enrolled + rng.normal(0, [[[1]], [[3]]], (2, *shape))).astype("f4")
    camera, asked = jax.device_put((enrolled, list(photos)), device)

    def outcome(name: str, run: Callable[[], Any], expected: Any) -> Outcome:
        error = _error([np.ravel(jax.device_get(run()))], [np.ravel(expected)])
        speed = _rate(enrolled.size / 1e6, "Mpixel", _seconds(run, sizes))
        return Outcome(f"gallery, {name}", error, FILTER_TOLERANCE, speed)

    runner, images = Extractor("wavelet").runner, _images(shape)
    residuals = [one for _, one in runner.residuals(_photos(images, len(images)))]
    first, *rest = residuals
    found, levels = np.array([fetched(one.values) for one in residuals], "f8"), 255 / WHITE * images
    levels *= images < SATURATED * WHITE
    expected = (found * levels).sum(0) / (levels**2).sum(0)
    yield outcome(
        "enrolment", lambda: estimate_of(reduce(runner.add, rest, runner.add(None, first)))[0], expected
    )

    products = np.float64(photos) * enrolled
    expected = products.sum((1, 2)) / np.linalg.norm(np.float64(enrolled))
    yield outcome("aligned search", partial(aligned_projections, asked, camera), expected)

    down, across = ((-1) ** np.outer((0, 1), range(side)) for side in shape)
    flipped = photos[0] * np.outer(down[1], 1 + across[1] / 2).astype("f4")
    product = np.float64(flipped) * enrolled
    run = partial(flipped_z_scores, jax.device_put(flipped, device), camera)
    yield outcome("resized search", run, down @ product @ across.T / np.linalg.norm(product))

    moved = jax.device_put(np.roll(photos[0], (3, -6), (0, 1)), device)
    yield outcome("warp search", lambda: ops.best_warp(moved, camera).warp, np.array([0, 0, 3, -6]))

    corners, crops = np.array([[5, 9], [21, 2]]), np.zeros_like(photos)
    for crop, photo, (top, left) in zip(crops, photos, corners, strict=True):
        crop[:-32, :-32] = photo[top : top - 32, left : left - 32]
    shifts = [references.correlation(enrolled, crop) for crop in crops]

    def search() -> np.ndarray:
        spectra = (spectrum_on(x, shape, device) for x in (enrolled, crops))
        return np.column_stack(best_shifts(*spectra, *(np.ones((2, side), "f4") for side in shape)))

    best = [one.max() / np.linalg.norm(one) for one in shifts]
    error = _error(search().T, np.column_stack([best, corners]).T)
    speed = _rate(crops.size / 1e6, "Mpixel", _seconds(search, sizes))
    yield Outcome("gallery, crop search", error, FILTER_TOLERANCE, speed)

    faint = photos[1] - np.float32(0.7) * enrolled
    expected = references.pce(faint, enrolled)
    yield outcome("PCE", lambda: pce_from([correlation_sums(faint, camera, 0)], faint.size), expected)


TRIALS: tuple[Trial, ...] = (
    train_step, batch_gather, networks, wavelet, postprocessing, storages, matrices, host_matrices, gallery,
)  # fmt: skip
