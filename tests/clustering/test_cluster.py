import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from gallery_photos import capture, save, shots
from PIL import Image
from scipy.stats import norm
from sensor_photos import grey_image, noisy_fingerprints, save_fingerprints

from necf_jax import BlockFilter, Extractor, Gallery, InputError, cluster, extract
from necf_jax.cli.main import main
from necf_jax.matching.decision import CLEAN_FAMILIES
from necf_jax.matching.grouping import crop_alignment
from necf_jax.photos.photo import central_window

pytestmark = pytest.mark.usefixtures("quick_charts")


def groups_of(folder):
    """The photos' names by group, in order. Those that are left alone come first."""
    with (folder / "groups.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    names = ["", *dict.fromkeys(row["group"] for row in rows if row["group"])]
    return [" ".join(Path(row["path"]).stem for row in rows if row["group"] == name) for name in names]


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    """One folder, with two sizes and all turns. A file's name is its sensor and its quarter turns."""
    folder = tmp_path_factory.mktemp("unlabelled")
    for name in ("00", "01", "02", "13", "10", "20", "21", "22", "23", "30"):
        sensor, turns = map(int, name)
        shape = (128, 128) if sensor == 2 else (96, 131)
        save(folder / f"{name}.tif", np.rot90(capture(sensor, turns, shape), turns))
    return folder


EXPECTED = ["30", "00 01 02", "10 13", "20 21 22 23"]


def test_mixed_sizes_and_turns_give_groups_a_manifest_and_a_page(photos, tmp_path, capsys):
    out = tmp_path / "groups"
    assert main(["cluster", str(photos), "--out", str(out), "--model", "wavelet"]) == 0
    assert groups_of(out) == EXPECTED and "Left alone: 1" in capsys.readouterr().out
    assert sorted(path.name for path in out.glob("[!.]*")) == [
        *("groups.csv", "groups.html", "groups.json", "manifest.csv")
    ]
    record, page = json.loads((out / "groups.json").read_text()), (out / "groups.html").read_text()
    for group in record["groups"]:
        assert len({(90 * int(one["path"][-5]) + one["turn"]) % 360 for one in group["photos"]}) == 1
        turns, pixels = 4 if group["height"] == group["width"] else 2, group["height"] * group["width"]
        threshold = norm.isf(1e-4 / 9 / turns) ** 2 * (1 + pixels * 1e-3**2)
        for link in (one["link"] for one in group["photos"][1:]):
            assert link["pce"] > link["threshold"] == pytest.approx(threshold)
    assert page.count('alt="Ordered matrix"') == 2 and all(str(path) in page for path in photos.iterdir())

    gallery = Gallery(tmp_path / "gallery", "wavelet")
    gallery.enroll(out / "manifest.csv")
    assert gallery.identify(capture(1, 9, (96, 131)), aligned_only=True).camera == "group-2"


@pytest.mark.parametrize("options", [{"crop": 64}, {"storage": "bits"}])
def test_crops_and_bits_are_turned_too(photos, tmp_path, options):
    cluster(photos, tmp_path, "wavelet", **options)
    assert groups_of(tmp_path) == EXPECTED


@pytest.mark.parametrize("quarters", range(4))
@pytest.mark.parametrize("frame", [(20, 20), (21, 26), (23, 25)])
def test_a_turned_crop_is_the_crop_of_the_turned_frame(frame, quarters):
    x = np.arange(np.prod(frame)).reshape(frame)
    crop, expected = (one[central_window(one.shape, (8, 8))] for one in (x, np.rot90(x, quarters)))
    np.testing.assert_array_equal(
        crop_alignment(quarters, frame, (8, 8)).apply(crop)[3:, 3:], expected[3:, 3:]
    )


def test_a_fingerprint_folder_is_left_as_it_is_and_may_be_compared_as_stored(photos, tmp_path):
    folder = extract(photos, tmp_path / "prints", "wavelet")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert len(cluster(folder, tmp_path / "groups")["groups"]) == 3
    assert cluster(folder, tmp_path / "groups", correct_turns=False)["groups"] == []
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match="holds fingerprints"):
        cluster(folder, tmp_path / "groups", crop=64)


def test_another_programs_folder_needs_no_cameras_and_its_names_stay_text(tmp_path):
    x = noisy_fingerprints([0, 1, 0, 1, 2], (64, 64), 0.5)
    found = cluster(save_fingerprints(tmp_path / "<b>", x, [""] * 5), tmp_path / "groups")
    assert groups_of(tmp_path / "groups") == ["photo4", "photo0 photo2", "photo1 photo3"]
    assert found["groups"][0]["photos"][0]["ncc"] == pytest.approx(np.corrcoef(x[0].flat, x[2].flat)[0, 1])
    assert "<b>: " not in (page := (tmp_path / "groups" / "groups.html").read_text()) and "&lt;b&gt;" in page


def logo(pixels):
    pixels[20:50, 30:90] = np.where(np.random.default_rng(0).random((30, 60)) < 0.5, 60000, 3000)
    return pixels


def repeating(pixels):
    return np.uint16(pixels * (1 + 0.012 * np.tile(np.random.default_rng(0).normal(size=(32, 32)), (4, 4))))


@pytest.mark.parametrize("edit", [logo, repeating])
def test_what_strangers_share_joins_nothing(tmp_path, edit):
    photos = [edit(capture(sensor, 0)) for sensor in range(4)]
    found = cluster(photos, tmp_path, "wavelet", correct_turns=False)
    assert found["groups"] == [] and "Not joined" in found["notes"][0]


def test_one_cameras_photos_join_in_spite_of_a_logo(tmp_path):
    for sensor, shot in np.ndindex(2, 3):
        save(tmp_path / "photos" / f"{sensor}{shot}.tif", logo(capture(sensor, shot)))
    cluster(tmp_path / "photos", tmp_path / "groups", "wavelet", correct_turns=False)
    assert groups_of(tmp_path / "groups") == ["", "00 01 02", "10 11 12"]


def test_copies_and_blank_photos_are_no_evidence_and_a_bad_one_costs_no_work(tmp_path, caplog):
    photos, out = tmp_path / "photos", tmp_path / "photos" / "groups"
    for path in (*shots(photos, 0, [1, 2]), *shots(photos, 1, [3]))[1:]:
        shutil.copy(path, path.with_stem(f"copy-of-{path.stem}"))
    for name, level in (("black", 0), ("grey", 30000)):
        save(photos / f"{name}.tif", np.full((128, 128), level, np.uint16))
    (photos / "empty.tif").touch()
    with pytest.raises(InputError, match=r"empty\.tif"):
        cluster(photos, out, "wavelet")
    with caplog.at_level("INFO", "necf_jax"):
        assert len(cluster(photos, out, "wavelet", skip_bad=True)["skipped"]) == 1
    assert "Kept 7 of 8" in caplog.text
    assert groups_of(out) == ["black grey 3 copy-of-3", "1 2 copy-of-2"]


def test_one_photo_is_left_alone(tmp_path):
    assert len(cluster([capture(0, 0)], tmp_path, "wavelet")["alone"]) == 1


def test_what_cannot_be_grouped_is_said(photos, tmp_path):
    blocks = extract(photos / "20.tif", tmp_path / "blocks", Extractor("wavelet"), blocks=BlockFilter())
    for source, out, options, message in (
        (photos, tmp_path / "out", {"false_accept_rate": 2}, "not between 0 and 1"),
        (blocks, tmp_path / "out", {}, "blocks are filtered"),
        (photos, tmp_path, {"model": "wavelet"}, "not a necf groups"),
    ):
        with pytest.raises(InputError, match=message):
            cluster(source, out, **options)


@pytest.mark.parametrize(
    ("model", "scene_type", "shared"), [("iPhone 13", 0, 1e-4), ("iPhone 13", 2, 1e-3), ("Pixel 6", 0, 1e-3)]
)
@pytest.mark.parametrize("extracted", [False, True])
def test_exif_lowers_the_threshold_for_a_clean_family(
    tmp_path, monkeypatch, model, scene_type, shared, extracted
):
    """Scene type 2 is portrait mode. The family is given this small size."""
    monkeypatch.setitem(CLEAN_FAMILIES, (64, 64), CLEAN_FAMILIES[3024, 4032])
    exif, photos = Image.Exif(), [tmp_path / f"{shot}.jpg" for shot in range(2)]
    exif[272], exif.get_ifd(0x8769)[0xA406] = model, scene_type
    for shot, path in enumerate(photos):
        grey_image(0, shot).save(path, quality=98, exif=exif)
    if extracted:
        found = cluster(extract(photos, tmp_path / "prints", "wavelet"), tmp_path / "out")
    else:
        found = cluster([path.read_bytes() for path in photos], tmp_path / "out", "wavelet")
    expected = norm.isf(1e-4 / 4) ** 2 * (1 + 64**2 * shared**2)
    assert found["groups"][0]["photos"][1]["link"]["threshold"] == pytest.approx(expected)
    assert "agree better than a sensor's" in found["notes"][0]


def test_real_sensors_are_grouped_exactly(real_data, tmp_path):
    found = cluster(real_data / "raw", tmp_path, crop=256)
    folders = [{Path(photo["path"]).parent.name for photo in group["photos"]} for group in found["groups"]]
    assert list(map(len, folders)) == [1] * 10 and not found["alone"]
