"""Queries that `evaluate` degrades, and those that come in another size than their references."""

import io

import numpy as np
import pytest
from PIL import Image
from sensor_photos import corrcoef, grey_image

from necf_jax import Extractor, evaluate, load_report
from necf_jax.cli.main import main

OPTIONS = {"models": "wavelet", "postprocess": True}

pytestmark = pytest.mark.usefixtures("quick_charts")


def save(folder, numbers, change=lambda image: image):
    for camera in range(3):
        (folder / str(camera)).mkdir(parents=True, exist_ok=True)
        for number in numbers:
            change(grey_image(camera, number)).save(folder / str(camera) / f"{number}.png")
    return folder


def shrunk(image):
    return image.resize((48, 48), Image.Resampling.LANCZOS)


def compressed(image):
    image.save(file := io.BytesIO(), "jpeg", quality=50)
    return Image.open(file)


def test_degraded_queries_score_as_copies_made_by_hand_and_the_page_plots_them(tmp_path):
    photos, out = save(tmp_path / "photos", range(3)), tmp_path / "report"
    flags = "--model wavelet --postprocess --degrade jpeg=50 resize=0.75 crop=0.75"
    assert main(["evaluate", str(photos), "--out", str(out), *flags.split()]) == 0
    plain, jpeg, resized, cropped = load_report(out).results
    assert jpeg.figures["degradation"] == {"kind": "jpeg", "strength": 50}
    fingerprint, images = Extractor("wavelet").fingerprint, [grey_image(*place) for place in np.ndindex(3, 3)]
    originals = np.array([fingerprint(np.asarray(one)) for one in images])

    def by_hand(references, change, restore=lambda x: x):
        copies = [restore(fingerprint(np.asarray(change(one)))) for one in images]
        return corrcoef([*references, *copies])[:9, 9:]

    np.testing.assert_allclose(jpeg.matrix, by_hand(originals, compressed), atol=1e-4)
    centres = by_hand(originals[:, 8:56, 8:56], lambda one: one.crop((8, 8, 56, 56)))
    np.testing.assert_allclose(cropped.matrix, centres, atol=1e-4)
    enlarged = by_hand(
        originals, shrunk, lambda x: Image.fromarray(x).resize((64, 64), Image.Resampling.LANCZOS)
    )
    np.testing.assert_allclose(resized.matrix, enlarged, atol=0.03)
    for result in (jpeg, resized, cropped):  # No copy meets its own original.
        np.testing.assert_array_equal(result.counted, plain.counted)
        assert (result.figures["genuine_pairs"], result.figures["eer"]) == (18, 0)
    assert (out / "report.html").read_text().count('alt="EER against') == 3
    assert not (out / "unfinished").exists()


def test_a_turned_photo_is_degraded_and_turned_for_registered_cameras_too(tmp_path):
    photos = save(tmp_path / "photos", range(3))
    save(photos, [3], lambda image: image.rotate(180))
    rows = evaluate(photos, tmp_path / "report", register=2, degrade={"resize": 0.75}, **OPTIONS)["results"]
    assert [(row["register"], row["genuine_pairs"], row["eer"]) for row in rows[2:]] == [
        (1, 36, 0),
        (2, 6, 0),
    ]


@pytest.mark.parametrize("crop", [None, 32])
def test_resized_queries_are_brought_to_their_references_grid(tmp_path, crop):
    references, queries = save(tmp_path / "references", (0, 1)), save(tmp_path / "queries", (2, 3), shrunk)
    found = evaluate(queries, tmp_path / "report", against=references, crop=crop, **OPTIONS)
    assert found["eer"] == 0 and "(6), such as" in found["notes"][0] and "resized copies" in found["notes"][0]
    assert load_report(tmp_path / "report").results[0].matrix.diagonal().min() > 0.15


@pytest.mark.parametrize(("box", "notes"), [((8, 8, 56, 56), 0), ((0, 8, 64, 56), 1)])
def test_central_crops_are_not_taken_for_resized_copies(tmp_path, box, notes):
    references = save(tmp_path / "references", (0, 1))
    queries = save(tmp_path / "queries", (2, 3), lambda image: image.crop(box))
    found = evaluate(queries, tmp_path / "report", against=references, crop=48, **OPTIONS)
    assert found["eer"] == 0 and ["by their centres" in note for note in found["notes"]] == [True] * notes
