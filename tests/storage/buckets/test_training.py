"""Training from a data set in a bucket, and into a run folder there."""

import errno
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing

import google.auth
import jax
import numpy as np
import pytest
from orbax.checkpoint._src.path import gcs_utils
from training_data import tiny_arguments, tiny_config, write_random_dataset

from necf_jax import InputError, load_model, train
from necf_jax.dataset import reader
from necf_jax.runtime.devices import data_mesh
from necf_jax.training import logs
from necf_jax.training.inputs import open_inputs
from necf_jax.training.logs import MetricsLog
from necf_jax.training.loop import train_on
from necf_jax.training.sources import open_source

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def large(tmp_path_factory, new_bucket, upload):
    """Two shards of 8.5 MB and 64 records each, on disk and in the bucket."""
    folder = write_random_dataset(tmp_path_factory.mktemp("large") / "data", 182, photos=(16, 16))
    return folder, upload(folder, new_bucket())


def batches(data, on_device):
    config = tiny_config(crop_size=90, input__on_device=on_device)
    mesh = data_mesh(jax.devices()[:2])
    with closing(open_inputs(open_source(config, str(data), 1), config, range(30), mesh)) as feed:
        return [jax.device_get(feed.put(part)) for part in feed.parts]


def lines(run):
    return [json.loads(line) for line in (run / "metrics.jsonl").read_bytes().splitlines()]


@pytest.mark.parametrize("on_device", ["always", "never"])
def test_each_byte_of_a_data_set_is_fetched_once_in_large_reads(large, requests, monkeypatch, on_device):
    monkeypatch.setattr(reader, "PIECE_BYTES", 3 << 20)
    jax.tree.map(np.testing.assert_array_equal, *(batches(data, on_device) for data in large))
    reads = [request for request in requests if "array_record" in request and "alt=media" in request]
    assert len(reads) == len(set(reads)) == 6


def test_damage_in_the_bucket_is_named(large, bucket, upload):
    shard = max(upload(large[0], bucket).glob("*.array_record-*"))
    content = shard.read_bytes()
    shard.write_bytes(content[:900] + b"junk" + content[904:])
    with pytest.raises(InputError, match=f"{re.escape(str(shard))}: damaged"):
        batches(bucket, "always")


def test_a_full_temporary_disk_is_named(large, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(reader, "atomic_write", full)
    with pytest.raises(InputError, match=r"No space left.*TMPDIR"):
        batches(large[1], "never")


def test_a_killed_run_resumes_to_the_bits_of_one_on_disk(dataset, new_bucket, upload, tmp_path):
    data, run, mesh = upload(dataset, new_bucket()), new_bucket(), data_mesh(jax.devices()[:2])
    command = [sys.executable, "-m", "necf_jax", *tiny_arguments(data, run)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    with subprocess.Popen(
        command, env=environment, cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as process:
        assert any("step 10/12" in line for line in process.stderr)  # Step 8 is still being written.
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not list(tmp_path.iterdir())
    assert max(int(path.parent.name) for path in run.glob("checkpoints/*/commit_success.txt")) in (4, 8)

    train_on(mesh, tiny_config(), run, str(data), profile=True)
    on_disk = train_on(mesh, tiny_config(), tmp_path, dataset)
    assert load_model(str(run)).digest == load_model(run / "checkpoints/12").digest == on_disk.digest
    assert [line.get("loss") for line in lines(run)] == [line.get("loss") for line in lines(tmp_path)]
    for pattern in ("*.safetensors", "checkpoints/*"):
        assert {path.name for path in run.glob(pattern)} == {path.name for path in tmp_path.glob(pattern)}
    assert b"validation_eer" in max(run.glob("tensorboard/events.*")).read_bytes()
    assert list(run.glob("tensorboard/plugins/profile/*/*.xplane.pb"))

    tuned = train_on(mesh, tiny_config(init=str(run), num_steps=1), tmp_path / "tuned", dataset)
    moved = max(abs(tuned.arrays[name] - on_disk.arrays[name]).max() for name in tuned.arrays)
    assert moved == pytest.approx(0.01, rel=0.01)  # Adam's first step.


def test_a_version_1_run_resumes_in_a_bucket(fixtures, bucket, upload):
    train(tiny_config(num_steps=3), str(upload(fixtures / "run-v1", bucket)), fixtures / "dataset-v1")
    assert [path.name for path in (bucket / "checkpoints").iterdir()] == ["2", "3"]
    assert lines(bucket)[-1]["step"] == 3


def test_with_an_emulator_no_credentials_are_looked_for(fixtures, bucket, monkeypatch):
    asked = []
    monkeypatch.setattr(google.auth, "default", lambda *_, **__: asked.append(1) or 1 / 0)
    gcs_utils._get_bucket_info.cache_clear()
    assert train(tiny_config(num_steps=2), str(bucket), fixtures / "dataset-v1").notes["step"] == 2
    assert gcs_utils._get_bucket_info.cache_info().currsize and not asked


def test_the_log_reaches_the_bucket_between_checkpoints(bucket, monkeypatch):
    monkeypatch.setattr(logs, "UPLOAD_SECONDS", 0.05)
    with closing(MetricsLog(bucket, 0, 9)) as log:
        log.write(1, {"loss": 0.5})
        for _ in range(1200):
            if (bucket / "metrics.jsonl").is_file() and lines(bucket):
                break
            time.sleep(0.05)
        assert lines(bucket) == [{"step": 1, "loss": 0.5}]
