"""The manual's page on buckets."""

import pytest
from examples import ROOT, run_page
from sample_files import write_photos


@pytest.mark.slow
def test_its_commands_run(bucket, upload, tmp_path, monkeypatch, quick_charts):
    upload(write_photos(tmp_path / "photos"), bucket / "photos")
    (tmp_path / "empty").mkdir()
    page = (ROOT / "docs/guides/buckets.md").read_text().replace("gs://lab", str(bucket))
    run_page(page, tmp_path / "empty", tmp_path, monkeypatch)
    assert b"model.safetensors" in (bucket / "report" / "report.html").read_bytes()
