"""A report that is loaded gives its figures again, and answers questions on its photos' other labels."""

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image
from reference import sklearn_figures
from sensor_photos import noisy_fingerprints, save_fingerprints, save_photos
from small_models import small_model

from necf_jax import InputError, evaluate, extract, load_report, metrics
from necf_jax.cli.main import main

CAMERAS = np.repeat(["a", "007", "=c"], 6)

pytestmark = pytest.mark.usefixtures("quick_charts")


@pytest.fixture
def prints(tmp_path):
    columns = {"burst": np.arange(18) // 2, "iso": np.resize([100, 800, 800], 18)}
    return save_fingerprints(tmp_path / "prints", noisy_fingerprints(CAMERAS), CAMERAS, **columns)


def assert_recomputable(report):
    for result in report.results:
        auc, eer, _ = sklearn_figures(result.genuine[result.counted], result.matrix[result.counted])
        assert (result.figures["auc"], result.figures["eer"]) == pytest.approx((auc, eer))


@pytest.mark.parametrize("options", [{}, {"preset": "photonecf"}, {"against": "other"}])
def test_every_results_figures_can_be_computed_again(prints, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    save_fingerprints(tmp_path / "other", noisy_fingerprints([*CAMERAS, *CAMERAS])[18:30], CAMERAS)
    written = evaluate(prints, "report", register=3, **options)
    report = load_report("report")
    assert report.metrics == written and 0 < written["eer"] < 0.5
    assert_recomputable(report)
    single, registered = report.results
    assert single.queries["camera"].tolist() == CAMERAS.tolist()
    assert single.queries["path"].tolist() == [f"photo{n}.dng" for n in range(18)]
    assert registered.matrix.shape == ((2, 18) if "against" in options else (3, 6))


def test_a_changed_matrix_or_table_is_refused(prints, tmp_path):
    evaluate(prints, folder := tmp_path / "report")
    np.save(folder / "ncc.npy", np.load(folder / "ncc.npy") / 2)
    (folder / "samples.csv").write_bytes(b"\n".join((folder / "samples.csv").read_bytes().split(b"\n")[:-2]))
    for name, message in (("matrix", "not the matrix"), ("queries", "lists 17 queries")):
        with pytest.raises(InputError, match=message):
            getattr(load_report(folder).results[0], name)


def test_figures_by_a_column_and_at_any_rate(prints, tmp_path):
    out = tmp_path / "report"
    assert main(f"evaluate {prints} --out {out} --by ISO --false-accept-rate 0.25".split()) == 0
    (result,) = load_report(out).results
    assert list(result.figures["by"]["iso"]) == ["100", "800"]
    for iso, figures in result.figures["by"]["iso"].items():
        chosen = result.counted & (result.queries["iso"] == iso)
        auc, eer, tar_at = sklearn_figures(result.genuine[chosen], result.matrix[chosen])
        assert (figures["auc"], figures["eer"]) == pytest.approx((auc, eer))
        assert figures["tar_at_far"]["0.25"] == pytest.approx(tar_at(0.25))
    assert np.mean(result.matrix[~result.genuine] > result.figures["threshold_at_far"]["0.25"]) == 0.25
    assert "Queries by iso" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "lens"}, "no such column. Choose from camera, camera_model, flat, iso"),
        ({"false_accept_rate": 1}, "not between 0 and 1"),
        ({"degrade": True}, "needs whole photos"),
        ({"degrade": "blur"}, "'blur' is unknown"),
        ({"degrade": {"jpeg": 0.5}}, "quality from 1 to 100"),
        ({"degrade": {"crop": [0.5, 50]}}, "share of each side"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused_before_any_work(prints, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(prints, tmp_path / "report", **options)
    assert not (tmp_path / "report").exists()


def test_a_manifests_columns_pass_through_a_fingerprint_folder(tmp_path):
    paths = sorted(save_photos(tmp_path / "photos", photos=3).glob("*/*"))
    rows = [f"{path},{path.parent.name},{'xxy'[n % 3]},{n % 2},{n}" for n, path in enumerate(paths)]
    (tmp_path / "photos.csv").write_text("\n".join(["path,camera,shot_id,Lens,width", *rows]))
    found = evaluate(extract(tmp_path / "photos.csv", tmp_path / "f", "wavelet"), tmp_path / "out", by="lens")
    assert (found["left_out_pairs"], found["by"]["lens"]["1"]["queries"]) == (3, 4)
    assert load_report(tmp_path / "out").results[0].queries["manifest_width"].tolist() == list("012345678")


def test_models_get_a_paired_difference_and_the_worst_pairs_their_thumbnails(tmp_path):
    photos, out = save_photos(tmp_path / "photos", 4, noise=0.1), tmp_path / "report"
    found = evaluate(photos, out, models=["wavelet", small_model()], postprocess=True, thumbnails=True)
    first, second = load_report(out).results
    (difference,) = found["differences"]
    assert difference["eer"] == pytest.approx(first.figures["eer"] - second.figures["eer"]) != 0
    expected = metrics.paired_difference(first.matrix, second.matrix, first.queries["camera"])
    assert (difference["eer"], *difference["intervals"]["eer"]) == pytest.approx(expected)

    worst, page = found["worst_impostors"][0], (out / "report.html").read_text()
    row, column = (first.queries["path"].tolist().index(path) for path in worst["paths"])
    assert worst["score"] == first.matrix[row, column] == first.matrix[~first.genuine].max()
    assert "Paired differences" in page and all(path in page for path in worst["paths"])
    pictures = re.findall(r'data:image/jpeg;base64,([^"]+)', page)
    assert len(pictures) == 2 * 2 * 10 * 2
    assert Image.open(io.BytesIO(base64.b64decode(pictures[0]))).size == (64, 64)
