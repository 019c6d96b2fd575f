"""The folder for a hub, and loading it from a stand-in for Hugging Face on loopback."""

import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
import yaml
from gallery_photos import shots
from small_models import small_model
from training_data import logged, tiny_config

from necf_jax import Gallery, InputError, export, load_model, train

pytestmark = pytest.mark.slow

REVISIONS = {"main": 0, "v1": 1, "refs/pr/7": 2}  # The seed of each one's model.
# The hub's client reads its address as it is imported, so this has a process of its own.
USER = """
import json, pathlib, sys
from necf_jax import Extractor, InputError, load_model
from necf_jax.cli.main import main

def digest(address):
    try:
        return load_model(address).digest
    except InputError as error:
        return str(error)

found = {address: digest(address) for address in sys.argv[1:]}
found["name"] = Extractor(pathlib.Path("hf://lab/net@v1")).record()["model"]
found["enrolled"] = main("enroll --gallery g --camera one s0/0.tif s0/1.tif --model hf://lab/net@v1".split())
sys.modules["huggingface_hub"] = None
found["identified"] = main("identify --gallery g s0/2.tif --model hf://lab/net@v1".split())
found["no extra"] = digest("hf://lab/net")
pathlib.Path("found.json").write_text(json.dumps(found))
"""
ADDRESSES = [
    *(
        "hf://lab/net",
        "hf://lab/net@v1",
        "hf://lab/net@refs/pr/7",
        "hf://lab/net@refs%2Fpr%2F7/model.safetensors",
    ),
    *("hf://lab/net@v9", "hf://lab/other", "hf://lab", "hf://lab/net/README.md"),
]


class Hub(BaseHTTPRequestHandler):
    """It serves the folders that `export` wrote, at /OWNER/NAME/resolve/REVISION/FILE."""

    def do_HEAD(self):
        revision, _, name = self.path.removeprefix("/lab/net/resolve/").partition("/")
        path = self.server.folder / str(REVISIONS.get(unquote(revision))) / name
        self.body = path.read_bytes() if path.is_file() else b""
        self.send_response(200 if self.body else 404)
        self.send_header("X-Repo-Commit", hashlib.sha1(revision.encode()).hexdigest())
        self.send_header("ETag", f'"{hashlib.sha256(self.body).hexdigest()}"')
        self.send_header("Content-Length", str(len(self.body)))
        self.end_headers()

    def do_GET(self):
        self.do_HEAD()
        self.wfile.write(self.body)


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub")
    shots(folder, 0, range(3))
    for seed in REVISIONS.values():
        export(small_model(seed), folder / str(seed), format="hub")
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.folder = folder
        threading.Thread(target=server.serve_forever, daemon=True).start()
        settings = {
            name: value for name, value in os.environ.items() if not name.startswith(("HF_", "HUGGING"))
        }
        settings |= {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HOME": str(folder / "home")}
        subprocess.run([sys.executable, "-c", USER, *ADDRESSES], cwd=folder, env=settings, check=True)
        server.shutdown()
    return folder, json.loads((folder / "found.json").read_text())


def test_each_revision_gives_its_own_model(visit):
    assert [visit[1][address] for address in ADDRESSES[:4]] == [small_model(n).digest for n in (0, 1, 2, 2)]


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("hf://lab/net@v9", "hf://lab/net@v9: cannot be fetched"),
        ("hf://lab/other", "hf://lab/other: cannot be fetched"),
        ("hf://lab", "Write hf://OWNER/NAME"),
        ("hf://lab/net/README.md", "not a model"),
        ("no extra", 'pip install ".[hub]"'),
    ],
)
def test_a_failure_names_its_cause(visit, key, cause):
    assert cause in visit[1][key]


def test_a_gallery_keeps_its_own_copy_and_never_asks_the_hub_unbidden(visit, monkeypatch):
    folder, found = visit
    assert (found["name"], found["enrolled"], found["identified"]) == ("hf://lab/net@v1", 0, 0)
    (folder / "g/model.safetensors").unlink()
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(InputError, match=r"g/model\.safetensors"):
        Gallery(folder / "g").identify(folder / "s0/2.tif")


def test_the_card_is_made_from_the_run_and_names_no_folder(dataset, tmp_path):
    model = train(tiny_config(num_steps=2, checkpoint_every=1), tmp_path / "run", dataset)
    folder = export(tmp_path / "run", tmp_path / "upload", format="hub")
    assert sorted(path.name for path in folder.iterdir()) == ["README.md", "model.safetensors"]
    assert load_model(folder).digest == model.digest
    card = (folder / "README.md").read_text()
    assert yaml.safe_load(card.split("---")[1])["library_name"] == "necf_jax"
    eer = [row["validation_eer"] for row in logged(tmp_path / "run") if "validation_eer" in row][-1]
    assert f"| Validation EER | {100 * eer:.2f} % |" in card and "| Steps of training | 2 |" in card
    assert json.loads(card.split("```json")[1].strip("`\n"))["num_steps"] == 2
    assert model.digest in card and str(tmp_path.parent) not in card


def test_an_edited_card_is_not_replaced(tmp_path):
    export("default-raw", tmp_path / "upload", format="hub")
    assert "simulated photos" in (tmp_path / "upload/README.md").read_text()
    (tmp_path / "upload/README.md").write_text("mine")
    with pytest.raises(InputError, match="never overwritten"):
        export("default-raw", tmp_path / "upload", format="hub")
    assert (tmp_path / "upload/README.md").read_text() == "mine"
