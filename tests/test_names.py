"""Names that a file system allows, and that a terminal or a text file cannot take."""

import json
import logging
import os

import pytest
from gallery_photos import capture, save

from necf_jax import Extractor, Gallery, InputError, extract
from necf_jax.cli.main import main
from necf_jax.errors import UNPRINTABLE, printable

ODD = ["esc\x1b[2J\x07", "line\nbreak", os.fsdecode(b"caf\xe9"), "c1\x9b", "turned\u202e"]


def test_printable():
    assert [printable(name) for name in ODD] == [
        r"esc\x1b[2J\x07",
        r"line\x0abreak",
        r"caf\xe9",
        r"c1\x9b",
        r"turned\u202e",
    ]
    assert printable("Zoë's 相机 👩\u200d🚀") == "Zoë's 相机 👩\u200d🚀"


def test_a_program_gets_warnings_and_errors_with_escapes(tmp_path, caplog):
    odd = tmp_path / f"{ODD[0]}{ODD[2]}.png"
    odd.touch()
    save(tmp_path / "good.tif", capture(0, 0))
    with pytest.raises(InputError) as caught:
        Extractor("wavelet").read(odd)
    extract(tmp_path, tmp_path / "prints", "wavelet", skip_bad=True)
    for text in (str(caught.value), caplog.text):
        assert r"esc\x1b[2J\x07caf\xe9.png" in text
    logging.getLogger("necf_jax.photos.listing").warning("%s is 100%%", ODD[1])
    assert caplog.messages[-1] == r"line\x0abreak is 100%"


@pytest.mark.slow
def test_every_command_takes_them_and_prints_none_raw(tmp_path, capsys):
    root = tmp_path / "".join(ODD)
    for sensor, name in enumerate([*ODD, " ", "x" * 250]):
        for shot in range(3):
            save(root / "photos" / name / f"{shot}{name[:20]}.tif", capture(sensor, shot))
    (root / "photos" / ODD[0] / f"{ODD[0]}.png").touch()
    photos, own = root / "photos", root / "photos" / ODD[2]

    def run(status, *arguments):
        assert main(list(map(str, arguments))) == status
        out, err = capsys.readouterr()
        assert not UNPRINTABLE.search((out + err).replace("\n", "")) and "\nbreak" not in out + err
        return out

    run(2, "enroll", photos, "--gallery", root / "gallery", "--model", "wavelet")
    run(0, "enroll", photos, "--gallery", root / "gallery", "--skip-bad")
    rows = json.loads(run(0, "gallery", "list", "--gallery", root / "gallery", "--json"))
    assert [row["photos"] for row in rows] == [3] * 7
    assert r".tif: caf\xe9 (" in run(
        0, "identify", own, "--gallery", root / "gallery", "--out", root / "page"
    )
    run(0, "gallery", "remove", "--gallery", root / "gallery", r"caf\xe9")
    run(0, "gallery", "remove", "--gallery", root / "gallery", ODD[0])
    # A photo that was scored against its own camera would have a PCE in the hundreds.
    assert Gallery(root / "gallery").calibrate(photos, skip_bad=True).highest_pce < 30
    run(0, "extract", photos, "--out", root / "prints", "--model", "wavelet", "--skip-bad")
    run(0, "evaluate", root / "prints", "--out", root / "report")
    assert json.loads((root / "report" / "metrics.json").read_text())["auc"] == 1
    run(0, "prepare", photos, "--out", root / "data", "--skip-bad")
    run(0, "key", "enroll", own, "--out", root / "key", "--model", "wavelet")
    with pytest.raises(SystemExit):
        main(["extract", "a", "--out", "b", ODD[0]])
    assert "\x1b" not in capsys.readouterr().err
