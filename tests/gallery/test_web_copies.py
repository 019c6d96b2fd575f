from itertools import product

import numpy as np
import pytest
from gallery_photos import capture, save, shots
from PIL import Image

from necf_jax import Gallery
from necf_jax.gallery import search
from necf_jax.matching import geometry, query

FRAME = (192, 256)


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    for sensor in range(2):
        shots(folder / "p", sensor, range(3), shape=FRAME)
    for shot in range(3):
        save(folder / "p" / "wide" / f"{shot}.tif", capture(2, shot, FRAME)[24:168])
    gallery = Gallery(folder / "g", "wavelet")
    gallery.enroll(folder / "p")
    return gallery


def resized(pixels, width, height):
    return np.asarray(Image.fromarray(pixels).resize((width, height), Image.Resampling.LANCZOS))


@pytest.mark.parametrize("size", [(256, 192), (171, 128), (170, 129)])
def test_every_turn_and_mirror_at_any_rounding(gallery, size):
    upright = resized(capture(1, 9, FRAME), *size)
    for mirrored, turns in product((False, True), range(4)):
        pixels = np.rot90(upright, -turns)
        answer = gallery.identify(pixels[:, ::-1] if mirrored else pixels, top=1)
        (best,) = answer.scores
        assert (answer.camera, best.rotation, best.mirrored, best.offset) == (
            "s1",
            90 * turns,
            mirrored,
            None,
        )


@pytest.mark.parametrize(
    ("sensor", "part", "size", "camera", "offset"),
    [
        (0, np.s_[24:168], (228, 128), "s0", (24, 0)),
        (0, np.s_[:, 32:224], (128, 128), "s0", (0, 32)),
        (2, np.s_[:], (256, 192), "wide", (-24, 0)),
        (2, np.s_[:], (171, 128), "wide", (-24, 0)),
    ],
)
def test_other_proportions_than_were_enrolled(gallery, sensor, part, size, camera, offset):
    answer = gallery.identify(resized(capture(sensor, 9, FRAME)[part], *size))
    assert (answer.camera, answer.scores[0].offset) == (camera, offset)


@pytest.mark.parametrize(("part", "size"), [(np.s_[:], (228, 171)), (np.s_[24:168], (228, 128))])
def test_a_photo_larger_than_the_coarse_band_is_found(gallery, monkeypatch, part, size):
    for module in (query, geometry):
        monkeypatch.setattr(module, "BAND", 128)
    answer = Gallery(gallery.folder).identify(np.rot90(resized(capture(0, 9, FRAME)[part], *size), -1))
    assert (answer.camera, answer.scores[0].rotation, answer.scores[0].mirrored) == ("s0", 90, False)


def test_a_resized_crop_is_located_and_a_costly_search_is_suggested(gallery, monkeypatch):
    own, stranger = (resized(capture(n, 9, FRAME)[21:181, 70:230], 128, 128) for n in (1, 7))
    quick = gallery.identify(own)
    assert (quick.camera, quick.scores[0].offset) == ("s1", pytest.approx((21, 70), abs=1))
    assert quick.scores[0].scale == pytest.approx(0.8, abs=0.01)
    assert gallery.identify(stranger).camera is None
    monkeypatch.setattr(search, "BUDGET", 0)
    assert "thorough=True" in " ".join(gallery.identify(own).warnings)
    assert gallery.identify(own, thorough=True).scores[0] == quick.scores[0]
