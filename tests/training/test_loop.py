import errno
import io
import itertools
import json
import logging
import os
import shutil
import signal
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from ml_collections import ConfigDict
from PIL import Image
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.plugin_hparams_pb2 import HParamsPluginData
from training_data import logged, tiny_arguments, tiny_config, write_photos

from necf_jax import InputError, Trainer, load_model, losses, ops, prepare, train
from necf_jax.cli.main import main
from necf_jax.metrics import Roc
from necf_jax.models.checkpoint_file import PROGRESS
from necf_jax.storage import sole_writer
from necf_jax.training import logs
from necf_jax.training.checkpoints import Checkpoints, latest_progress
from necf_jax.training.logs import MetricsLog, RecentSteps
from necf_jax.training.loop import train_on
from necf_jax.training.optimizer import build_optimizer
from necf_jax.training.plan import make_plan
from necf_jax.training.sources import DatasetSource, open_source
from necf_jax.training.step import initial_state

pytestmark = pytest.mark.slow


@pytest.fixture
def finished(unbroken_run, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(unbroken_run, tmp_path / "run")


def kept_steps(workdir):
    return sorted(int(path.name) for path in (workdir / "checkpoints").iterdir())


def test_metrics_reach_json_lines_and_tensorboard(unbroken_run):
    lines = logged(unbroken_run)
    training, validation = ([line for line in lines if key in line] for key in ("loss", "validation_eer"))
    assert [line["step"] for line in training] == [2, 4, 6, 8, 10, 12]
    assert training[0].keys() >= {
        "triplet_loss", "frequency_loss", "positive_distance", "negative_distance", "active_triplets",
        "photos_per_second", "input_wait_seconds", "step_seconds",
    }  # fmt: skip
    assert not training[0].keys() & {"utilisation", "device_memory_gib"}  # A CPU cannot tell them.
    assert [line["step"] for line in validation] == [4, 8, 12]
    (events,) = (unbroken_run / "tensorboard").iterdir()
    assert b"validation_eer" in events.read_bytes()


def test_a_callback_gets_each_line_of_the_log(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "peak_flops", lambda *_: 1e9)
    heard = []
    train(
        tiny_config(num_steps=4), tmp_path, dataset, callback=lambda n, line: heard.append({"step": n} | line)
    )
    assert heard == logged(tmp_path)
    assert [line["step"] for line in heard] == [2, 4, 4]
    # A device has 2 crops of 8×8 cells. A layer of 4 channels to 4 runs forward, and once or twice backward.
    convolutions = 2 * 64 * (2 * 9 * 4 * 4) * 5
    assert convolutions <= heard[0]["utilisation"] * heard[0]["step_seconds"] * 1e9 < 2 * convolutions


def test_speed_and_memory_are_set_against_the_chip(monkeypatch):
    chips = [
        SimpleNamespace(device_kind="TPU v5 lite", memory_stats=lambda n=n: {"peak_bytes_in_use": n << 30})
        for n in (2, 3)
    ]
    monkeypatch.setattr(logs, "time", SimpleNamespace(perf_counter=iter([10.0, 11.0]).__next__))
    window = RecentSteps(100, 19_700 * 10**9, "bfloat16", chips)
    window.steps += [{"loss": 1.0}, {"loss": 2.0}]
    assert window.means() == pytest.approx(
        {
            "loss": 1.5,
            "photos_per_second": 200,
            "step_seconds": 0.5,
            "utilisation": 0.2,
            "device_memory_gib": 3,
        }
    )


def test_a_longer_run_learns_to_tell_unseen_cameras_apart(dataset, two_devices, unbroken_run, tmp_path):
    before = logged(unbroken_run)[-1]
    # At a constant rate the AUC keeps dipping, at steps that rounding decides.
    config = tiny_config(num_steps=400, log_every=50, checkpoint_every=400, optimizer__schedule="cosine")
    train_on(two_devices, config, tmp_path, dataset)
    *_, training, validation = logged(tmp_path)
    assert validation["validation_auc"] > 0.99 > before["validation_auc"]
    assert training["negative_distance"] > training["positive_distance"]


def test_the_best_checkpoint_outlives_newer_ones(dataset, two_devices, tmp_path, monkeypatch):
    rates = iter([0.3, 0.1, 0.2, 0.4, 0.5, 0.6])
    monkeypatch.setattr(Roc, "eer", property(lambda _: next(rates)))
    for steps in (6, 12):
        train_on(
            two_devices,
            tiny_config(checkpoint_every=2, keep_checkpoints=1, num_steps=steps),
            tmp_path,
            dataset,
        )
    assert kept_steps(tmp_path) == [4, 12]
    assert [load_model(path).notes["step"] for path in (tmp_path / "best.safetensors", tmp_path)] == [4, 12]


def test_sigterm_saves_and_the_resumed_run_equals_an_unbroken_one(
    dataset, two_devices, unbroken_run, tmp_path
):
    handler = signal.getsignal(signal.SIGTERM)

    def terminating(step, metrics):
        if step == 6:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit, match="143"):
        train_on(two_devices, tiny_config(), tmp_path, dataset, callback=terminating)
    assert kept_steps(tmp_path) == [4, 7]
    assert signal.getsignal(signal.SIGTERM) == handler
    assert train_on(two_devices, tiny_config(), tmp_path, dataset).digest == load_model(unbroken_run).digest


def test_a_signal_during_a_save_lets_it_finish(dataset, two_devices, tmp_path, monkeypatch):
    save = Checkpoints.save
    monkeypatch.setattr(
        Checkpoints, "save", lambda *given: (signal.raise_signal(signal.SIGTERM), save(*given))
    )
    with pytest.raises(SystemExit, match="143"):
        train_on(two_devices, tiny_config(), tmp_path, dataset)
    assert kept_steps(tmp_path) == [4, 5]
    assert latest_progress(tmp_path / "checkpoints").step == 5


def test_where_no_folder_can_be_renamed_a_run_resumes_from_its_last_whole_checkpoint(
    dataset, two_devices, finished, unbroken_run, monkeypatch
):
    def files_only(move):
        def refusing(source, *target, **options):
            if os.path.isdir(source):  # noqa: PTH112
                raise OSError(errno.ENOTSUP, "a mounted bucket renames no folder")
            return move(source, *target, **options)

        return refusing

    checkpoints = finished / "checkpoints"
    shutil.copytree(checkpoints / "12", checkpoints / "16.orbax-checkpoint-tmp")  # As release 0.1.0 left one.
    (checkpoints / "12" / "commit_success.txt").unlink()
    shutil.rmtree(checkpoints / "12" / "state")
    (checkpoints / "notes").mkdir()
    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, files_only(getattr(os, name)))
    steps = []
    config = tiny_config(input__on_device="never")
    model = train_on(two_devices, config, finished, dataset, callback=lambda step, _: steps.append(step))
    assert steps == [10, 12, 12]
    assert model.digest == load_model(unbroken_run).digest
    (checkpoints / "notes").rmdir()
    assert kept_steps(finished) == kept_steps(unbroken_run)
    assert latest_progress(checkpoints).step == 12


def test_a_run_resumes_on_another_device_count(dataset, finished, unbroken_run):
    shutil.rmtree(finished / "checkpoints" / "12")
    assert main([*tiny_arguments(dataset, finished, micro_batch_size=1), "--profile"]) == 0
    resumed, unbroken = load_model(finished).arrays, load_model(unbroken_run).arrays
    for name in unbroken:
        np.testing.assert_allclose(resumed[name], unbroken[name], atol=1e-4)
    assert [line["step"] for line in logged(finished)] == [line["step"] for line in logged(unbroken_run)]
    assert list((finished / "tensorboard").glob("plugins/profile/*/*.xplane.pb"))


def test_a_run_resumes_in_another_precision_and_says_so(dataset, two_devices, finished, caplog):
    with caplog.at_level(logging.INFO):
        model = train_on(two_devices, tiny_config(num_steps=14, precision="bfloat16"), finished, dataset)
    assert model.notes["step"] == 14
    assert any("The run had precision" in line and "bfloat16" in line for line in caplog.messages)


@pytest.mark.parametrize(
    ("precision", "skip", "warned"),
    [("bfloat16", False, True), ("bfloat16", True, False), ("tf32", False, False)],
)
def test_bfloat16_is_warned_of_where_the_residual_is_a_difference(
    dataset, tmp_path, caplog, precision, skip, warned
):
    make_plan(tiny_config(precision=precision, model__skip=skip), tmp_path, dataset, 2)
    assert ("too coarse" in caplog.text) == warned


def test_a_changed_config_or_data_set_is_refused_and_nothing_is_lost(dataset, finished, tmp_path):
    before = logged(finished)
    with pytest.raises(InputError, match=r"loss\.margin 0\.2, not 0\.3; seed 0, not 1"):
        train(tiny_config(loss__margin=0.3, seed=1), finished, dataset)
    with pytest.raises(InputError, match="at step 12, past the 8"):
        train(tiny_config(num_steps=8), finished, dataset)
    prepare(write_photos(tmp_path / "photos", 2, 2), tmp_path / "other")
    with pytest.raises(InputError, match="other data"):
        train(tiny_config(), finished, tmp_path / "other")
    with sole_writer(finished), pytest.raises(InputError, match="another necf command"):
        train(tiny_config(), finished, dataset)
    with pytest.raises(InputError, match="not a necf run"):
        train(tiny_config(), tmp_path / "photos", dataset)
    assert logged(finished) == before


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_checkpoint(
    dataset, two_devices, tmp_path, monkeypatch
):
    batch = DatasetSource.batch

    def poisoned(source, step, *rows, **options):
        good = batch(source, step, *rows, **options)
        return good | {"target": good["target"] * np.float16("nan")} if step == 7 else good

    monkeypatch.setattr(DatasetSource, "batch", poisoned)
    with pytest.raises(InputError, match=r"step 8, where the loss is not finite.*of step 4 are kept"):
        train_on(two_devices, tiny_config(input__on_device="never"), tmp_path, dataset)
    assert kept_steps(tmp_path) == [4]
    assert load_model(tmp_path).notes["step"] == 4


def test_fine_tuning_takes_the_network_and_weights_and_outlives_their_file(
    dataset, two_devices, finished, tmp_path
):
    start = load_model(finished)
    config = tiny_config(init=str(finished), model__width=64, num_steps=1)
    kept = train_on(two_devices, config, tmp_path / "tuned", dataset)
    tuned = load_model(tmp_path / "tuned" / "last.safetensors")
    assert tuned.spec == start.spec
    moved = max(abs(tuned.arrays[name] - start.arrays[name]).max() for name in start.arrays)
    assert moved == pytest.approx(config.optimizer.learning_rate, rel=0.01)  # Adam's first step.
    assert str(tmp_path) not in str(tuned.notes)
    shutil.rmtree(finished)
    assert train_on(two_devices, config, tmp_path / "tuned", dataset).digest == kept.digest


def test_the_simulator_trains_a_batch_normalised_network_in_bfloat16(two_devices, tmp_path):
    config = tiny_config(source="simulator", num_steps=2, batch_size=4, precision="bfloat16")
    config.loss.update(triplet=0.0, frequency=0.0, simulated=1.0)
    config.model.update(depth=3, batch_norm=True)
    config.simulation.size, config.validation.share = 16, 0.0
    model = train_on(two_devices, config, tmp_path, None)
    assert model.arrays["batch_stats/mean_1"].any()
    assert load_model(tmp_path).digest == model.digest
    assert "simulated_loss" in logged(tmp_path)[0]


@pytest.mark.parametrize("item", ["progress", "state"])
def test_a_damaged_checkpoint_is_named(dataset, two_devices, finished, item):
    for path in (finished / "checkpoints" / "12" / item).rglob("*"):
        if path.is_file():
            os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(InputError, match=r"checkpoints/12: damaged.*Remove that folder"):
        train_on(two_devices, tiny_config(), finished, dataset)


def test_collapse_is_warned_of_once_and_a_torn_line_is_dropped(tmp_path, caplog):
    (tmp_path / "metrics.jsonl").write_text('{"step": 1}\n{"step": 2}\n{"ste')
    log = MetricsLog(tmp_path, resumed_step=1, num_steps=4)
    for step, distance in ((2, 1.3), (3, 0.01), (4, 0.01)):
        log.write(step, {"negative_distance": distance})
    log.close()
    assert ["collapsed" in r.message for r in caplog.records if r.levelno == logging.WARNING] == [True]
    assert [line["step"] for line in logged(tmp_path)] == [1, 2, 3, 4]


def test_no_flipped_bit_in_a_checkpoint_changes_the_state_unnoticed(fixtures, two_devices, tmp_path):
    folder = shutil.copytree(fixtures / "run-v2" / "checkpoints", tmp_path / "checkpoints")
    progress, optimizer = latest_progress(folder), build_optimizer(tiny_config(), 2)
    like, refused = initial_state(load_model(fixtures / "run-v2").network, optimizer, two_devices), 0

    def restored():
        with closing(Checkpoints(folder, 1)) as checkpoints:
            return jax.tree.leaves(checkpoints.restore(latest_progress(folder), like))

    intact, arrays = restored(), max(folder.glob("2/state/*/d/*"), key=lambda path: path.stat().st_size)
    for file in (arrays, folder / "2/progress/metadata"):
        content = file.read_bytes()
        for place in np.linspace(0, len(content) - 1, 12).astype(int):
            file.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
            try:
                assert all(map(np.array_equal, restored(), intact))
            except InputError as error:
                refused += "damaged checkpoint" in str(error)
        file.write_bytes(content)
    assert refused >= 12
    with (
        closing(Checkpoints(folder, 1)) as checkpoints,
        pytest.raises(InputError, match="fail their checksum"),
    ):
        checkpoints.restore(replace(progress, arrays=progress.arrays ^ 1), like)


def test_a_step_too_large_for_the_host_names_the_setting(dataset, two_devices, tmp_path, monkeypatch):
    monkeypatch.setattr("necf_jax.training.loop.bytes_needed", lambda _: 1 << 50)
    with pytest.raises(InputError, match=r"out of memory.*micro_batch_size"):
        train_on(two_devices, tiny_config(), tmp_path, dataset)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_run_resumes(fixtures, two_devices, tmp_path, version):
    workdir = shutil.copytree(fixtures / f"run-v{version}", tmp_path / "run")
    assert latest_progress(workdir / "checkpoints").step == 2
    train_on(two_devices, tiny_config(num_steps=3), workdir, fixtures / "dataset-v1")
    assert kept_steps(workdir) == [2, 3]


def test_the_config_that_a_version_1_run_stored_still_trains(fixtures, tmp_path):
    workdir = shutil.copytree(fixtures / "run-v1", tmp_path / "run")
    config = ConfigDict(json.loads((workdir / "necf-run.json").read_text())["config"]).lock()
    assert train(config, workdir, fixtures / "dataset-v1").notes["step"] == 2
    assert "on_device" not in config.input


def test_tensorboard_gets_the_config_the_rate_and_pictures(unbroken_run):
    (path,) = (unbroken_run / "tensorboard").iterdir()
    content, values = path.read_bytes(), {}
    while content:  # A record is its length, a checksum, the event and a checksum.
        end = 12 + int.from_bytes(content[:8], "little")
        event, content = Event.FromString(content[12:end]), content[end + 4 :]
        values |= {(value.tag, event.step): value for value in event.summary.value}
    start = values["_hparams_/session_start_info", 0].metadata.plugin_data.content
    hyperparameters = HParamsPluginData.FromString(start).session_start_info.hparams
    assert hyperparameters["model.width"].number_value == 4
    assert hyperparameters["optimizer.name"].string_value == "adam"
    assert values["learning_rate", 12].simple_value == pytest.approx(0.01)
    for tag, step in itertools.product(("fingerprint", "spectrum"), (4, 8, 12)):
        picture = np.asarray(Image.open(io.BytesIO(values[tag, step].image.encoded_image_string)))
        assert picture.shape[:2] == (16, 16) and picture.std() > 20


def test_each_kept_checkpoint_is_a_model(dataset, two_devices, unbroken_run, tmp_path):
    earlier = train_on(two_devices, tiny_config(num_steps=8), tmp_path / "run", dataset)
    assert load_model(unbroken_run / "checkpoints/8").digest == earlier.digest
    assert (
        main(["export", str(unbroken_run / "checkpoints/8"), "--out", str(tmp_path / "m.safetensors")]) == 0
    )
    assert load_model(tmp_path / "m.safetensors").notes["step"] == 8


@pytest.mark.parametrize("run", ["run-v1", "run-v2"])
def test_a_released_checkpoint_is_its_runs_model(fixtures, run):
    assert load_model(fixtures / run / "checkpoints/2").digest == load_model(fixtures / run).digest


def test_a_checkpoint_that_is_damaged_or_unfinished_is_no_model(finished):
    checkpoint = finished / "checkpoints/12"
    record = PROGRESS.read(checkpoint / "progress")
    PROGRESS.write(checkpoint / "progress", record | {"arrays": record["arrays"] ^ 1})
    with pytest.raises(InputError, match="fail their checksum"):
        load_model(checkpoint)
    (checkpoint / "commit_success.txt").unlink()
    with pytest.raises(InputError, match="was not finished"):
        load_model(checkpoint)


def test_the_validation_loss_has_the_losses_that_compare_crops(dataset):
    config = tiny_config(loss__triplet=0.0, loss__frequency=0.0, loss__separation=2.0)
    crops = open_source(config, dataset, 1).validation()
    with Trainer(config, dataset) as trainer:
        state = trainer.init()
        model, found = trainer.model(state), trainer.validate(state)["validation_loss"]
    residuals = model.residuals(model.variables, np.float32((crops["image"] - 4096.0) / 57344))
    expected = 2 * losses.separation_loss(ops.zero_mean(residuals), crops["identity"]).mean()
    assert found == pytest.approx(float(expected), rel=1e-4)
