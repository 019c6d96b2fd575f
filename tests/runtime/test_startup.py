"""Which GPUs a task takes under Slurm or MPI, and the warning about those that it leaves."""

from types import SimpleNamespace

import jax
import pytest
from training_data import tiny_config, write_photos

from necf_jax import evaluate, extract, prepare, train
from necf_jax.runtime import hosts, startup

EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}


def slurm(tasks, nodes):
    return {"SLURM_NTASKS": str(tasks), "SLURM_STEP_NUM_NODES": str(nodes)}


@pytest.mark.parametrize(
    ("environment", "taken"),
    [
        (EIGHT | slurm(2, 2), list(range(8))),
        (EIGHT | slurm(16, 2), None),
        (EIGHT | slurm(2, 2) | {"JAX_LOCAL_DEVICE_IDS": "3"}, None),
        ({"CUDA_VISIBLE_DEVICES": "GPU-8d2a"} | slurm(16, 2), [0]),
        ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"} | slurm(2, 2), None),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, [0, 1]),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "2"} | slurm(2, 2), None),
        ({}, None),
    ],
)
def test_a_task_takes_every_gpu_that_no_other_could_want(monkeypatch, tmp_path, environment, taken):
    for name in ("nvidia0", "nvidia1", "nvidiactl", "nvidia-uvm"):
        (tmp_path / name).touch()
    asked = {}
    monkeypatch.setattr(startup, "DEVICE_FILES", tmp_path)
    monkeypatch.setattr(startup.os, "environ", environment)
    monkeypatch.setattr(hosts, "_join", asked.update)
    hosts.join_cluster()
    assert asked == {"local_device_ids": taken}


@pytest.mark.parametrize(
    ("visible", "used", "others", "said"),
    [
        ("0,1", 2, [], ""),
        ("", 0, [], ""),
        ("0,1", 0, [], "uses 0 of the 2 GPUs that it can see, and the rest are idle. Install"),
        ("0,1", 1, [["here", ["0", "1"], 1]], ""),
        ("0", 1, [["here", ["0"], 1]], ""),  # Each task is confined to its own.
        (
            "0,1",
            1,
            [["there", ["0", "1"], 1]],
            "uses 2 of the 4 GPUs that it can see, and the rest are idle. Start",
        ),
    ],
)
def test_a_job_that_leaves_gpus_idle_says_so(monkeypatch, caplog, visible, used, others, said):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(hosts.socket, "gethostname", lambda: "here")
    monkeypatch.setattr(hosts, "gather", lambda own: [own, *others])
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")] * used)
    hosts.warn_of_idle_gpus()
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_charts")
def test_every_job_says_so_once(monkeypatch, caplog, dataset, tmp_path):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    photos = write_photos(tmp_path / "photos", 2, 2)
    for job, *arguments in (
        (prepare, photos, tmp_path / "dataset"),
        (train, tiny_config(num_steps=1), tmp_path / "run", dataset),
        (extract, photos, tmp_path / "prints", "wavelet"),
        (evaluate, tmp_path / "prints", tmp_path / "report"),
    ):
        caplog.clear()
        job(*arguments)
        assert caplog.text.count("uses 0 of the 2 GPUs") == 1, job.__name__
