import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image
from sensor_photos import corrcoef, noisy_fingerprints, save_fingerprints, save_photo, save_photos
from sklearn.metrics import roc_auc_score
from small_models import small_model

from necf_jax import Extractor, evaluate, extract, save_model
from necf_jax.cli.main import main

CAMERAS = np.repeat(["a", "b", "c"], 6)
SAME = CAMERAS[:, None] == CAMERAS

pytestmark = pytest.mark.usefixtures("quick_charts")


@pytest.fixture
def photos(tmp_path):
    return save_photos(tmp_path / "photos", noise=0.06)


@pytest.fixture
def prints(tmp_path):
    x = noisy_fingerprints(CAMERAS) + 0.2
    return x, save_fingerprints(tmp_path / "prints", x, CAMERAS, burst=np.arange(18) // 3)


def run(*arguments):
    return main(["evaluate", *map(str, arguments)])


def fingerprints_of(paths, **settings):
    extractor = Extractor("wavelet", **settings)
    return [extractor.fingerprint(path) for path in paths]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_another_programs_folder(prints, tmp_path, capsys):
    x, folder = prints
    assert run(folder, "--out", tmp_path / "report") == 0
    metrics = json.loads((tmp_path / "report" / "metrics.json").read_text())
    counted = np.triu(np.arange(18)[:, None] // 3 != np.arange(18) // 3)
    assert metrics["auc"] == pytest.approx(roc_auc_score(SAME[counted], corrcoef(x)[counted]))
    np.testing.assert_allclose(np.load(tmp_path / "report" / "ncc.npy"), corrcoef(x), atol=1e-6)
    assert f"AUC {100 * metrics['auc']:7.3f} %" in capsys.readouterr().out


def test_the_preset_counts_everything_and_removes_no_mean(prints, tmp_path):
    x, folder = prints
    metrics = evaluate(folder, tmp_path / "report", preset="photonecf")
    unit = x.reshape(18, -1) / np.linalg.norm(x, axis=(1, 2))[:, None]
    np.testing.assert_allclose(np.load(tmp_path / "report" / "ncc.npy"), unit @ unit.T, atol=1e-6)
    assert metrics["auc"] == pytest.approx(roc_auc_score(SAME.ravel(), (unit @ unit.T).ravel()))


def test_fingerprints_register_by_their_mean_and_spare_its_bursts(prints, tmp_path):
    x, folder = prints
    row = evaluate(folder, tmp_path / "report", register=2)["results"][1]
    unit = (x - x.mean((1, 2), keepdims=True)) / x.std((1, 2), keepdims=True)
    queries = np.arange(18) % 6 >= 3
    scores = corrcoef([*(unit[start : start + 2].sum(0) for start in (0, 6, 12)), *x[queries]])[:3, 3:]
    assert (row["reference"], row["queries"]) == ("mean", 9)
    assert row["auc"] == pytest.approx(roc_auc_score(SAME[::6, queries].ravel(), scores.ravel()))


def test_gallery_by_query(prints, tmp_path):
    x, folder = prints
    y = noisy_fingerprints([*CAMERAS, "a", "c"])[-2:]
    queries = save_fingerprints(tmp_path / "queries", y, ["a", "c"], burst=[0, 4])
    metrics = evaluate(queries, tmp_path / "report", against=folder, register=6)
    expected = corrcoef([*x, *y])[:18, 18:]
    np.testing.assert_allclose(np.load(tmp_path / "report" / "ncc.npy"), expected, atol=1e-6)
    assert metrics["auc"] == pytest.approx(roc_auc_score(SAME[:, [0, 17]].ravel(), expected.ravel()))
    assert [(row["references"], row["queries"]) for row in metrics["results"]] == [(18, 2), (3, 2)]


def test_the_papers_table_takes_one_pass_of_each_model(photos, tmp_path, monkeypatch):
    save_model(small_model(), tmp_path / "net.safetensors")
    read, original = [], Extractor.read
    monkeypatch.setattr(Extractor, "read", lambda self, path: read.append(path) or original(self, path))
    out = tmp_path / "report"
    rows = evaluate(photos, out, models=["wavelet", tmp_path / "net.safetensors"], register=2)["results"]
    assert len(read) == 2 * 12
    assert [(row["model"], row["postprocess"], row["register"], row["genuine_pairs"]) for row in rows] == [
        (model, post, *count)
        for model in ("wavelet", "net.safetensors")
        for post in (True, False)
        for count in ((1, 18), (2, 6))
    ]
    paths = sorted(photos.glob("*/*"))
    for row in rows[0], rows[2]:
        expected = corrcoef(fingerprints_of(paths, postprocess=row["postprocess"]))
        np.testing.assert_allclose(np.load(out / row["matrix"]), expected, atol=1e-5)

    evaluate(photos, out, models=["wavelet"], postprocess=True)
    assert sorted(path.name for path in out.glob("[!.]*")) == [
        "metrics.json",
        "ncc.npy",
        "report.html",
        "samples.csv",
    ]


def test_photos_register_by_mle_from_flats_first(tmp_path):
    photos = save_photos(tmp_path / "photos", photos=6, noise=0.1)
    flats = [
        [save_photo(photos / f"cam{c}/z/flat_{n}.tif", c, 9 + n, noise=0.1) for n in (0, 1)] for c in range(3)
    ]
    row = evaluate(photos, tmp_path / "report", models=["wavelet"], register=2, postprocess=True)["results"][
        1
    ]
    references = [Extractor("wavelet").fingerprint(*own) for own in flats]
    scores = corrcoef([*references, *fingerprints_of(sorted(photos.glob("*/img*")))])[:3, 3:]
    assert 0.6 < row["auc"] < 1
    assert row["auc"] == pytest.approx(roc_auc_score(SAME[::6].ravel(), scores.ravel()))


def test_photos_against_a_folder_use_its_model_and_never_meet_themselves(photos, tmp_path):
    gallery = extract(photos, tmp_path / "gallery", Extractor("wavelet", postprocess=False))
    metrics = evaluate(photos, tmp_path / "report", against=gallery)
    np.testing.assert_allclose(np.diag(np.load(tmp_path / "report" / "ncc.npy")), 1, atol=1e-5)
    assert (metrics["left_out_pairs"], metrics["genuine_pairs"]) == (12, 36)


def test_copies_twins_and_blank_photos(photos, tmp_path):
    shutil.copy(photos / "cam0" / "img_0.tif", photos / "cam0" / "copy.tif")
    Image.fromarray(np.asarray(Image.open(photos / "cam1" / "img_1.tif")) // 2).save(
        photos / "cam1/img_1.png"
    )
    for name, light in (("black", 0), ("grey", 30000), ("white", 65535)):
        Image.fromarray(np.full((64, 64), light, np.uint16)).save(photos / "cam2" / f"{name}.png")
    metrics = evaluate(photos, tmp_path / "report", models=["wavelet"], postprocess=True)
    assert metrics["left_out_pairs"] == 2
    matrix = np.load(tmp_path / "report" / "ncc.npy")
    assert np.isfinite(matrix).all() and (~matrix.any(1)).sum() == 3
    copies, twins, blank = metrics["notes"]
    assert "copy.tif" in copies and "img_1.png" in twins and "grey.png" in blank


def test_a_bad_photo_costs_no_work_and_can_be_skipped(photos, tmp_path, capsys):
    (photos / "cam0" / "cut.tif").write_bytes((photos / "cam0" / "img_0.tif").read_bytes()[:500])
    arguments = photos, "--model", "wavelet", "--postprocess", "--out", tmp_path / "report"
    assert run(*arguments) == 2
    assert "cut.tif" in capsys.readouterr().err
    assert not (tmp_path / "report" / "metrics.json").exists()
    assert run(*arguments, "--skip-bad") == 0
    assert "Kept 12 of 13" in capsys.readouterr().err
    (skipped,) = json.loads((tmp_path / "report" / "metrics.json").read_text())["skipped"]
    assert skipped["reason"] in Page(tmp_path / "report" / "report.html").text


def test_camera_models_come_from_exif(tmp_path):
    for camera, photo in np.ndindex(3, 2):
        exif = Image.Exif()
        exif.update({271: "ACME Corporation", 272: "Z1" if camera else "Z2"})
        pixels = np.random.default_rng([camera, photo]).integers(0, 256, (64, 64), np.uint8)
        (tmp_path / "photos" / str(camera)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(
            tmp_path / f"photos/{camera}/{photo}.{'tif' if camera == 2 else 'jpg'}", exif=exif
        )
    metrics = evaluate(tmp_path / "photos", tmp_path / "report", models=["wavelet"], postprocess=True)
    assert metrics["same_model_impostors"]["impostor_pairs"] == 4
    assert metrics["other_impostors"]["impostor_pairs"] == 8


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", '"><img src=x>', "相机 $x^$ & 007"]
    cameras = np.repeat(names, 3)
    evaluate(save_fingerprints(tmp_path / "<b>", noisy_fingerprints(cameras), cameras), tmp_path / "report")
    page = Page(tmp_path / "report" / "report.html")
    assert all(name in page.text for name in (*names, "<b>"))
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 3 and all(source.startswith("data:image/svg+xml") for source in images)
    assert sum("title" in attributes for _, attributes in page.tags) == 9


@pytest.mark.parametrize(
    ("cameras", "arguments", "message"),
    [
        ("aaaa", [], "holds one camera"),
        ("abcd", [], "no camera has a pair"),
        (["a", "a", "", "b"], [], "photo2.dng has no camera"),
        ("aabb", ["--register", "2"], "no photo to query with"),
        ("aabb", ["--register", "3"], "no camera has more than 2"),
        ("aabb", ["--crop", "17"], "--crop 16 or less"),
        ("aabb", ["--model", "wavelet"], "another program"),
        ("aabb", ["--half", "private"], "another program"),
        ("aabb", ["--blocks", "percent"], "holds no block of 64"),
        ("aabb", ["--blocks", "percent", "--block-size", "16"], "needs the luminance"),
        ("aabb", ["--block-keep", "20"], "Add --blocks percent"),
    ],
)
def test_what_cannot_be_measured_is_said(tmp_path, capsys, cameras, arguments, message):
    folder = save_fingerprints(tmp_path / "f", noisy_fingerprints(cameras), cameras)
    assert run(folder, "--out", tmp_path / "report", *arguments) == 2
    assert message in capsys.readouterr().err


def test_folders_made_differently_are_not_compared(photos, tmp_path, capsys):
    one, other = (
        extract(photos, tmp_path / str(p), Extractor("wavelet", postprocess=p)) for p in (True, False)
    )
    assert run(one, "--against", other, "--out", tmp_path / "report") == 2
    assert "postprocess True, not False" in capsys.readouterr().err
    assert run(one, "--no-postprocess", "--out", tmp_path / "report") == 2
    assert "was made with postprocess True" in capsys.readouterr().err


def test_a_users_files_are_not_overwritten(prints, tmp_path):
    (tmp_path / "report").mkdir()
    (tmp_path / "report" / "metrics.json").write_text("mine")
    assert run(prints[1], "--out", tmp_path / "report") == 2
    assert (tmp_path / "report" / "metrics.json").read_text() == "mine"


def test_real_sensors_are_told_apart(real_data, tmp_path):
    metrics = evaluate(real_data / "raw", tmp_path, models=["wavelet"], crop=256, postprocess=True)
    assert (metrics["cameras"], metrics["queries"], metrics["top1"]) == (10, 60, 1)
    assert metrics["auc"] > 0.999
