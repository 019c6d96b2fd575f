"""Stand-ins for the field's data sets: a few made-up files, named as the real ones are downloaded."""

import numpy as np
import pytest
from sensor_photos import grey_image

from necf_jax import evaluate, extract, load_report
from necf_jax.photos.listing import list_photos

VISION, FODB = "D01_Samsung_GalaxyS3Mini/images", "D01_Motorola_E3_1"
COPY = {"shot_id": "0007", "evaluate_as": "query"}
# A file, its camera, the camera's model, whether it is a flat field, and its further columns.
FILES = [
    (f"{VISION}/flat/D01_I_flat_0007.jpg", VISION[:-7], "Samsung GalaxyS3Mini", True,
     {"platform": "original", "shot_id": "", "evaluate_as": ""}),
    (f"{VISION}/natFBH/D01_I_natFBH_0007.jpg", VISION[:-7], "Samsung GalaxyS3Mini", False,
     {"platform": "facebook_high", **COPY}),
    (f"{FODB}/telegram/D01_img_telegram_0007.jpg", FODB, "Motorola E3", False,
     {"platform": "telegram", "scene": "0007", **COPY}),
    ("D19_Google_Pixel3a/Flat/heic-h265/D19_I001.heic", "D19_Google_Pixel3a", "Google Pixel3a", True,
     {"scene": ""}),
    ("D19_Google_Pixel3a/Nat/jpeg-h264/L1/S6/D19_L1S6C2.jpg", "D19_Google_Pixel3a", "Google Pixel3a", False,
     {"scene": "L1S6"}),
    ("Agfa_DC-504_0_1.JPG", "Agfa_DC-504_0", "Agfa DC-504", False, {}),
    ("flatfield/Olympus_mju_1050SW_3_23.JPG", "flatfield", "Olympus mju 1050SW", False, {}),
    ("camera_12/view_1/capture_3.png", "camera_12", None, False, {"view": "1", "evaluate_as": "reference"}),
    ("camera_12/view_2/capture_3.png", "camera_12", None, False, {"view": "2", "evaluate_as": "query"}),
]  # fmt: skip


@pytest.mark.parametrize(("name", "camera", "model", "flat", "columns"), FILES)
def test_labels_come_from_the_names(tmp_path, name, camera, model, flat, columns):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).touch()
    (entry,) = list_photos(tmp_path)
    assert (entry.camera, entry.camera_model, entry.flat, dict(entry.columns)) == (
        camera,
        model,
        flat,
        columns,
    )


def test_dresdens_folders_of_flat_fields_and_scenes_are_not_cameras(tmp_path):
    for folder, unit in np.ndindex(2, 2):
        (tmp_path / ("flatfield", "natural")[folder]).mkdir(exist_ok=True)
        (tmp_path / ("flatfield", "natural")[folder] / f"Nikon_D70_{unit}_{folder + 1}.JPG").touch()
    found = [(entry.camera[-1], entry.flat) for entry in list_photos(tmp_path)]
    assert found == [("0", True), ("1", True), ("0", False), ("1", False)]


@pytest.mark.usefixtures("quick_charts")
@pytest.mark.parametrize("extracted", [False, True])
def test_a_platforms_copy_is_a_query_that_never_meets_its_original(tmp_path, extracted):
    for camera, number in np.ndindex(3, 3):
        image = grey_image(camera, number)
        for kind, side in (("flat", 64),) if number == 0 else (("nat", 64), ("natWA", 48)):
            folder = tmp_path / f"vision/D0{camera}_Acme_{'ZZY'[camera]}/images/{kind}"
            folder.mkdir(parents=True, exist_ok=True)
            image.resize((side, side)).save(folder / f"D0{camera}_I_{kind}_000{number or 1}.jpg", quality=95)
    source = (
        extract(tmp_path / "vision", tmp_path / "prints", "wavelet") if extracted else tmp_path / "vision"
    )
    found = evaluate(source, tmp_path / "report", models="wavelet", postprocess=True, register=2)
    single, registered = load_report(tmp_path / "report").results
    assert single.matrix.shape == (9, 15) and found["eer"] == 0
    assert {name: own["genuine_pairs"] for name, own in found["by"]["platform"].items()} == {
        "original": 3 * 3 * 2,
        "whatsapp": 3 * 2 * 2,
    }
    assert found["same_model_impostors"]["impostor_pairs"] == 2 * 3 * 5
    assert all(path.endswith("0002.jpg") for path in registered.queries["path"])
    assert ["resized copies" in note for note in found["notes"]] == [True]
