import base64
import io
import json
import re
import stat
import subprocess
import sys

import numpy as np
import pytest
from gallery_photos import capture, save, shots
from PIL import Image

import necf_jax
from necf_jax import InputError
from necf_jax.cli.main import main


def compare(a, b, **options):
    return necf_jax.compare(a, b, "wavelet", **options)


def test_two_photos_score_as_their_fingerprints_correlate():
    a, b = capture(0, 0), capture(0, 1)
    extractor, answer = necf_jax.Extractor("wavelet"), compare(a, b)
    expected = np.corrcoef(extractor.fingerprint(a).ravel(), extractor.fingerprint(b).ravel())[0, 1]
    assert (answer.verdict, answer.photos, answer.warnings) == ("match", (1, 1), ())
    assert answer.score.ncc == pytest.approx(expected, abs=1e-4)
    assert compare(a, capture(1, 1)).verdict == "no match"
    assert "not evidence" in compare(a, np.rot90(a)).warnings[0]


def test_sets_score_higher_and_a_crop_is_found_on_either_side():
    sets = [[capture(0, shot) for shot in three] for three in (range(3), range(3, 6))]
    assert compare(*sets).score.ncc > 1.2 * compare(sets[0][0], sets[1][0]).score.ncc
    crop = capture(0, 9)[7:103, 20:116]
    assert [compare(*x).score.offset for x in ((sets[0], crop), (crop, sets[0]))] == [(7, 20)] * 2


def test_the_command(tmp_path, capsys):
    (a, b), (c,) = shots(tmp_path, 0, range(2)), shots(tmp_path, 1, [0])
    assert main(["compare", str(a), str(b), "--model", "wavelet"]) == 0
    assert f"{a} and {b}: one camera" in capsys.readouterr().out
    assert main(["compare", str(a.parent), str(c), "--model", "wavelet", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["verdict"], answer["photos"]) == ("no match", [2, 1])
    assert main(["compare", str(tmp_path), str(c)]) == 2
    assert "holds 2 cameras" in capsys.readouterr().err


def test_the_page_stands_alone_and_shows_a_pasted_part(tmp_path):
    pixels = capture(0, 9)
    pixels[16:56, 72:112] = capture(7, 9)[16:56, 72:112]
    photo, page = save(tmp_path / "<b>&.tif", pixels), tmp_path / "page.html"
    necf_jax.Gallery(tmp_path / "g", "wavelet").enroll(shots(tmp_path, 0, range(3)), "<script>")
    assert main(["identify", str(photo), "--gallery", str(tmp_path / "g"), "--out", str(page)]) == 0
    text = page.read_text()
    assert ("<script" in text, "&lt;b&gt;&amp;.tif: &lt;script&gt;" in text) == (False, True)
    assert stat.S_IMODE(page.stat().st_mode) == 0o600
    sources = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert [source[:11] for source in sources] == ["data:image/"] * 5
    shown = np.asarray(Image.open(io.BytesIO(base64.b64decode(sources[0].split(",")[1]))).resize((128, 128)))
    is_red = shown[..., 0] > shown[..., 2] + 10.0  # Grey is not quite grey in a JPEG.
    assert is_red[26:46, 82:102].all()
    assert not is_red[68:].any()
    assert not is_red[:, :60].any()


def test_matplotlib_is_not_loaded_without_a_page():
    program = "import sys; from necf_jax import Gallery, compare; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_a_page_replaces_only_a_page(tmp_path):
    for sensor in (0, 7):
        compare(capture(0, 0), capture(sensor, 1), out=tmp_path)
    assert "no sign of one camera" in (tmp_path / "report.html").read_text()
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="is kept"):
        compare(capture(0, 0), capture(0, 1), out=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"
