"""The guide to inference, whose programs run where this package cannot be imported."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import threading
from contextlib import chdir
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from examples import ROOT, blocks, command_lines, run_command
from gallery_photos import capture
from PIL import Image

from necf_jax import Extractor, compare
from necf_jax.photos.dng_writer import write_dng

pytestmark = [pytest.mark.slow, pytest.mark.export]

BLOCKS = blocks((ROOT / "docs/guides/inference.md").read_text())
WITHOUT_US = """
import runpy, sys
sys.modules.update(dict.fromkeys(("necf_jax", "jax", "flax", "litert_converter")))
sys.path.insert(0, ".")
runpy.run_path(sys.argv.pop(1))
"""


def set_up(folder, suffix):
    """The guide's files, and its exports to that format."""
    with chdir(folder):
        for block in BLOCKS:
            if block.file:
                (folder / block.file).write_text(block.text)
            elif block.language == "sh" and suffix in block.text:
                for line in command_lines(block.text):
                    run_command(line)
    return folder


@pytest.fixture(scope="module")
def onnx_folder(tmp_path_factory):
    return set_up(tmp_path_factory.mktemp("onnx"), ".onnx")


@pytest.fixture(scope="module")
def litert_folder(tmp_path_factory):
    return set_up(tmp_path_factory.mktemp("litert"), ".tflite")


@pytest.fixture(scope="module", params=["real", "simulated"])
def pair(request, tmp_path_factory):
    """Two JPEGs of one camera, partly saturated, and `compare`'s scores. One simulated has an EXIF turn."""
    if request.param == "real":
        paths = sorted((request.getfixturevalue("real_data") / "jpeg/Galaxy_S3").glob("scene_*"))
    else:
        folder, exif = tmp_path_factory.mktemp("pair"), Image.Exif()
        paths = [folder / "a.jpg", folder / "b.jpg"]
        for shot, path in enumerate(paths):
            exif[0x0112] = (1, 6)[shot]
            grey = capture(0, shot, (1024, 1024), level=0.8) >> 8
            Image.fromarray(np.uint8(grey[..., None] * [1, 1, 0.97])).save(path, quality=95, exif=exif)
    score = compare(*paths, aligned_only=True).score
    assert score.pce > 100
    return paths, [score.ncc, score.pce]


def scores_in(text):
    return list(map(float, re.fullmatch(r"NCC (\S+), PCE (\S+)\s*", text).groups()))


def printed_by(script, folder, paths):
    return subprocess.check_output([sys.executable, "-c", WITHOUT_US, script, *paths], cwd=folder, text=True)


def test_onnxruntime_scores_as_compare_does(onnx_folder, pair):
    assert scores_in(printed_by("with_onnx.py", onnx_folder, pair[0])) == pytest.approx(pair[1], rel=0.01)


def test_a_raw_file_is_read_as_the_package_reads_it(onnx_folder, tmp_path):
    with (tmp_path / "a.dng").open("wb") as file:
        write_dng(file, capture(0, 0) >> 4, cfa="GRBG", black=64, white=4000)
    found = runpy.run_path(onnx_folder / "stored.py")["read"](str(tmp_path / "a.dng"))
    photo = Extractor("wavelet").read(tmp_path / "a.dng")
    np.testing.assert_equal(
        found, {"pixels": photo.pixels[None, ..., None], "black": [photo.black], "white": [4000]}
    )


@pytest.mark.runtimes
def test_litert_scores_as_compare_does(litert_folder, pair):
    assert scores_in(printed_by("with_litert.py", litert_folder, pair[0])) == pytest.approx(pair[1], rel=0.01)


@pytest.fixture(scope="module")
def site(onnx_folder):
    (onnx_folder / "node_modules").symlink_to(os.environ["NECF_NODE_MODULES"])
    handler = partial(SimpleHTTPRequestHandler, directory=onnx_folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.mark.runtimes
def test_a_browser_scores_as_compare_does_and_sends_nothing(site, pair):
    from playwright.sync_api import expect, sync_playwright

    requests = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.context.on("request", lambda sent: requests.append((sent.method, sent.url, sent.post_data)))
        page.goto(site)
        page.set_input_files("input", pair[0])
        expect(page.locator("output")).to_have_text(re.compile("NCC|Error"), timeout=120_000)
        assert scores_in(page.inner_text("output")) == pytest.approx(pair[1], rel=0.01)
    assert {(method, body) for method, _, body in requests} == {("GET", None)}
    own = {
        url.removeprefix(site)
        for _, url, _ in requests
        if not re.fullmatch(rf"{site}node_modules/[\w./-]+", url)
    }
    assert own - {"favicon.ico"} == {"", "fingerprint.onnx", "score.onnx"}
