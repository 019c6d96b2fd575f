import pytest

from necf_jax.evaluation import charts


@pytest.fixture
def quick_charts(request, monkeypatch):
    """Drawing takes most of a small evaluation's time, so only the page's own test does it."""
    if "page" not in request.node.name:
        monkeypatch.setattr(charts, "roc_chart", lambda _: "")
        monkeypatch.setattr(charts, "histogram_chart", lambda _: "")
