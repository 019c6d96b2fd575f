"""Photos, fingerprint folders and reports in a bucket."""

import csv
import io
import json
import re

import numpy as np
import pytest
from host_processes import on_two_hosts
from sensor_photos import corrcoef, load_arrays, noisy_fingerprints, save_fingerprints, save_photos

from necf_jax import Extractor, InputError, cluster, evaluate, extract, load_report
from necf_jax.cli.main import main
from necf_jax.extraction import folder_writer

pytestmark = pytest.mark.usefixtures("quick_charts")


@pytest.fixture(scope="module")
def photos(tmp_path_factory, new_bucket, upload):
    """Their address, and their fingerprints as a disk gives them."""
    folder = tmp_path_factory.mktemp("photos")
    local = save_photos(folder / "photos", cameras=2, photos=3)
    return upload(local, new_bucket()), load_arrays(extract(local, folder / "prints", "wavelet"))


def load(place):
    return np.load(io.BytesIO(place.read_bytes()))


def arrays_in(place):
    rows = csv.DictReader(io.StringIO((place / "index.csv").read_bytes().decode()))
    return [load(place / row["fingerprint"]) for row in rows]


def test_from_photos_to_a_report_without_a_local_file(photos, bucket, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source, expected = photos
    assert main(["extract", str(source), "--out", f"{bucket}/prints", "--model", "wavelet"]) == 0
    np.testing.assert_allclose(arrays_in(bucket / "prints"), expected, atol=1e-5)
    for given in (bucket / "prints", source):
        assert main(["evaluate", str(given), "--out", f"{bucket}/report", "--model", "wavelet"]) == 0
        np.testing.assert_allclose(load(bucket / "report/ncc.npy"), corrcoef(expected), atol=1e-6)
    assert f"Report: {bucket}/report/report.html" in capsys.readouterr().out
    assert json.loads((bucket / "report/metrics.json").read_bytes())["protocol"]["source"] == str(source)
    names = {path.name for path in (bucket / "report").iterdir() if path.name[0] != "."}
    assert names == {"metrics.json", "ncc.npy", "ncc-2.npy", "report.html", "samples.csv"}
    np.testing.assert_allclose(
        load_report(bucket / "report").results[0].matrix, corrcoef(expected), atol=1e-6
    )
    found = cluster(source, bucket / "groups", "wavelet")
    assert [len(group["photos"]) for group in found["groups"]] == [3, 3]
    assert not (bucket / "groups/unfinished").exists()
    assert not list(tmp_path.iterdir())


def test_a_broken_off_extraction_resumes(photos, bucket, tmp_path, monkeypatch):
    (source, expected), save, room = photos, folder_writer.save_array, iter(range(7))

    def save_some(*arguments):
        if next(room, None) is None:
            raise KeyboardInterrupt
        save(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folder_writer, "save_array", save_some)
        extract(source, bucket, "wavelet")
    with pytest.raises(InputError, match="has not finished"):
        evaluate(bucket, tmp_path / "report")
    reads, read = [], Extractor.read
    monkeypatch.setattr(Extractor, "read", lambda self, path: reads.append(path) or read(self, path))
    for _ in range(2):
        extract(source, bucket, "wavelet")
        assert len(reads) == 3
    np.testing.assert_allclose(arrays_in(bucket), expected, atol=1e-5)


@pytest.mark.parametrize("crop", [None, 1020])
def test_the_matrix_reads_megabytes_at_a_time(bucket, upload, requests, tmp_path, crop):
    x = noisy_fingerprints("aabb", (2100, 1024))
    upload(save_fingerprints(tmp_path / "prints", x, "aabb"), bucket)
    requests.clear()
    evaluate(bucket, tmp_path / "report", **{"crop": crop} if crop else {})
    ranges = [re.search(r"\.npy.* bytes=(\d+)-(\d+)", request) for request in requests]
    sizes = sorted(int(found[2]) - int(found[1]) for found in ranges if found)
    # Each has its header read once. It is read for the matrix, and once more in the search for overlays.
    assert len(sizes) == (12 if crop else 16) and sizes[4] > 4e6
    compared = x[:, 540:1560, 2:1022] if crop else x
    np.testing.assert_allclose(np.load(tmp_path / "report/ncc.npy"), corrcoef(compared), atol=1e-6)


@pytest.mark.slow
@pytest.mark.processes
def test_two_hosts_fill_one_folder(photos, bucket):
    source, expected = photos
    hosts = on_two_hosts(["-m", "necf_jax", "extract", source, "--out", bucket, "--model", "wavelet"])
    assert [host.returncode for host in hosts] == [0, 0], hosts
    np.testing.assert_allclose(arrays_in(bucket), expected, atol=1e-5)
