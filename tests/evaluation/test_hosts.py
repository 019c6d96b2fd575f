"""`extract`, `evaluate` and `cluster` in two processes, joined over loopback. Process 1 is JAX's host 0."""

import json

import numpy as np
import pytest
from host_processes import RENUMBERED, on_two_hosts
from sensor_photos import load_arrays, read_index, save_photos, save_turned_photos

from necf_jax import BlockFilter, evaluate, extract

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_charts"), pytest.mark.processes]

# Several jobs in each process, since starting one takes longer than they do.
JOBS = """
import json, sys
from necf_jax import BlockFilter, Extractor, InputError, cluster, evaluate, extract
from necf_jax.cli.main import main
from necf_jax.evaluation import report
report.roc_chart = report.det_chart = report.histogram_chart = report.robustness_chart = lambda *_: ""
host, reads, read = 1 - int(sys.argv[-1]), [], Extractor.read
Extractor.read = lambda self, path: reads.append(str(path)) or read(self, path)
assert main(["extract", "photos", "--out", "prints", "--model", "wavelet", *sys.argv[1:]]) == 0
said = {"reads": reads[:]}
extract("photos", "prints", "wavelet", distributed=True)
said["again"] = reads[len(said["reads"]):]
options = {"models": "wavelet", "postprocess": True, "distributed": True}
said["auc"] = evaluate("photos", "of-photos", register=2, blocks=BlockFilter(block=16), **options)["auc"]
evaluate("prints", "of-prints", distributed=True)
said["degraded"] = evaluate("photos", "degraded", degrade={"resize": 0.5}, **options)["results"][1]["auc"]
extract("turned", "turned-prints", "wavelet", distributed=True)
turned = evaluate("turned", "a", register=2, **options), evaluate("turned-prints", "b", distributed=True)
said["turned"] = [(metrics["eer"], *metrics["notes"]) for metrics in turned]
said["groups"] = cluster("turned", "groups", "wavelet", distributed=True)["groups"]
for name, source in {"bad": "with-bad", "unlike": ["photos", "with-bad"][host]}.items():
    try:
        evaluate(source, name, **options)
    except InputError as error:
        said[name] = str(error)
try:
    extract("photos", f"own-{host}", "wavelet", distributed=True)
except InputError as error:
    said["unshared"] = str(error)
if host:
    extract("photos/cam0", "alone", "wavelet")
else:
    try:
        extract("photos", "deserted", "wavelet", distributed=True)
    except InputError as error:
        said["deserted"] = str(error)
print(json.dumps(said))
"""


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    save_photos(folder / "photos", cameras=3, photos=5, noise=0.08)
    (save_photos(folder / "with-bad", cameras=2, photos=2) / "cam1" / "empty.tif").touch()
    save_turned_photos(folder / "turned", [0, 1, 0, 0, 0] + [0, 0, 2, 3, 0] + [0] * 5, photos=5)
    return folder


@pytest.fixture(scope="module")
def said(work):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(work / "cache"), "JAX_NUM_CPU_DEVICES": "2"}
    hosts = on_two_hosts(["-c", RENUMBERED + JOBS], work, cache)[::-1]
    assert [host.returncode for host in hosts] == [0, 0], [host.stderr for host in hosts]
    return [json.loads(host.stdout.splitlines()[-1]) for host in hosts]


def test_two_hosts_share_the_photos_and_write_the_folder_of_one(work, said):
    assert sorted(len(own["reads"]) for own in said) == [7, 8]
    assert [own["again"] for own in said] == [[], []]
    one = extract(work / "photos", work / "one", "wavelet")
    np.testing.assert_allclose(load_arrays(work / "prints"), load_arrays(one), atol=1e-5)
    assert [row["path"] for row in read_index(work / "prints")] == [row["path"] for row in read_index(one)]
    assert {path.name for path in (work / "prints").iterdir()} == {path.name for path in one.iterdir()}


@pytest.mark.parametrize("source", ["photos", "prints"])
def test_two_hosts_report_what_one_does(work, said, tmp_path, source):
    options = {"models": "wavelet", "postprocess": True, "register": 2, "blocks": BlockFilter(block=16)}
    one = evaluate(work / source, tmp_path, **options if source == "photos" else {})
    two = json.loads((work / f"of-{source}" / "metrics.json").read_text())
    np.testing.assert_allclose(
        np.load(work / f"of-{source}/ncc.npy"), np.load(tmp_path / "ncc.npy"), atol=1e-6
    )
    assert [row["auc"] for row in two["results"]] == [row["auc"] for row in one["results"]]
    assert source == "prints" or [own["auc"] for own in said] == [one["auc"]] * 2


def test_two_hosts_degrade_as_one_does(work, said, tmp_path):
    one = evaluate(work / "photos", tmp_path, models="wavelet", postprocess=True, degrade={"resize": 0.5})
    assert [own["degraded"] for own in said] == [one["results"][1]["auc"]] * 2


def test_two_hosts_turn_photos_on_the_devices_and_in_a_folder(said):
    for eer, note in (*said[0]["turned"], *said[1]["turned"]):
        assert eer == 0 and "were turned to fit their camera's others (3)" in note


def test_two_hosts_group_turned_photos(said):
    groups = [[photo["path"].split("/")[-2] for photo in group["photos"]] for group in said[0]["groups"]]
    assert groups == [[f"cam{n}"] * 5 for n in range(3)] and said[0]["groups"] == said[1]["groups"]


def test_a_failure_on_one_host_ends_both(said):
    assert all("empty.tif: the file is empty" in own["bad"] for own in said)
    assert all("host 1 has other photos or settings" in own["unlike"] for own in said)
    assert all("own-1: is not the same folder on every host" in own["unshared"] for own in said)
    assert "host 1 has stopped" in said[0]["deserted"]


def test_without_distributed_a_joined_host_works_alone(work, said):
    assert len(load_arrays(work / "alone")) == 5


def test_programs_that_span_hosts_stay_out_of_the_cache_so_that_no_host_has_a_hit(work, said):
    cached = {path.name.partition("-")[0] for path in (work / "cache").iterdir()}
    assert "jit_residual" in cached
    assert not cached & {"jit_add_panel", "jit__finished"}
