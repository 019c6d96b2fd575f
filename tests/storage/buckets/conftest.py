"""Tests of `gs://`, against gcp-storage-emulator on loopback.

Google's clients look for credentials on the network, so these tests run only where there is none, and skip
elsewhere. `.ci/test` runs the whole suite that way. To run one file:

    .ci/offline .venv/bin/pytest tests/storage/buckets/test_paths.py

A process that a test starts inherits the environment, and so reaches the same emulator.
"""

import io
import itertools
import json
import os
import socketserver
import zlib
from contextlib import ExitStack, suppress
from http import HTTPStatus
from pathlib import Path
from urllib.parse import unquote

import portpicker
import pytest

from necf_jax.storage import as_place

_folders = itertools.count()


def is_offline():
    outer = os.environ.get("NECF_OUTER_NETWORK")
    return bool(outer) and outer != str(Path("/proc/self/ns/net").readlink())


def url_of(request):
    """A multipart upload names its object in its body, and gets `&name=` added as other uploads have it."""
    if "uploadType=multipart" not in request.path:
        return unquote(request.path)
    body = request.rfile.read(int(request.headers["Content-Length"]))
    request.rfile = io.BytesIO(body)
    metadata = next(line for line in io.BytesIO(body) if line.startswith(b"{"))
    return f"{unquote(request.path)}&name={json.loads(metadata)['name']}"


@pytest.fixture(scope="session", autouse=True)
def emulator(tmp_path_factory):
    """Serves the bucket `bucket`, and gives the list that every request to it is added to."""
    if not is_offline():
        pytest.skip("buckets are tested only without a network: run pytest through .ci/offline")
    from gcp_storage_emulator import server, storage

    port, seen, handle = portpicker.pick_unused_port(), [], server.Router.handle

    def recording(router, method):
        request = router._request_handler
        seen.append(f"{method} {url_of(request)} {request.headers.get('Range', '')}".strip())
        with suppress(ConnectionError):  # gcsfs's `info` sends two requests, and hangs up on the slower.
            handle(router, method)

    def versioned(response, content, write_file=server.Response.write_file, **options):
        """A download names its version, as from the real service. TensorStore needs that to rewrite it."""
        response["x-goog-generation"] = str(zlib.crc32(content) + 1)
        write_file(response, content, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(server.Response, "write_file", versioned)
        for name in ("STORAGE_EMULATOR_HOST", "TENSORSTORE_GCS_HTTP_URL"):
            patch.setenv(name, f"http://127.0.0.1:{port}")
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("NO_GCE_CHECK", "true")
        patch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
        patch.setenv("FSSPEC_GCS_TOKEN", "anon")
        patch.setattr(server.Router, "handle", recording)
        patch.setattr(socketserver.TCPServer, "request_queue_size", 256)  # Or a sixth client waits a second.
        patch.setattr(storage.Storage, "_write_config_to_file", lambda _: None)  # Slow, and never read back.
        with server.create_server("127.0.0.1", port, in_memory=True, default_bucket="bucket"):
            as_place("gs://bucket").is_dir()
            yield seen


@pytest.fixture(scope="session")
def new_bucket(emulator):
    """Makes empty folders in the bucket, for fixtures that outlive a test."""
    return lambda: as_place(f"gs://bucket/test-{next(_folders)}")


@pytest.fixture
def bucket(new_bucket):
    """An empty folder in the bucket, as a `Place`. `str` gives its address."""
    return new_bucket()


@pytest.fixture
def requests(emulator):
    """The requests of all processes, each as "GET /storage/v1/b/bucket/o/NAME?alt=media bytes=0-9".

    Clear the list before the part that is to be counted.
    """
    emulator.clear()
    return emulator


@pytest.fixture(scope="session")
def upload(emulator):
    """`upload(folder, place)` copies a local folder's files into the bucket, and returns `place`."""

    def copy(folder, place):
        for path in folder.rglob("*"):
            if path.is_file():
                (place / path.relative_to(folder)).write_bytes(path.read_bytes())
        return place

    return copy


@pytest.fixture
def refusing(emulator, monkeypatch):
    """After `refusing(text, status)`, the emulator answers so to each request whose URL holds `text`.

    That lasts until the test ends or, if the result is used in a `with`, until the block does.
    """
    from gcp_storage_emulator import server

    def refuse(text, status):
        handle = server.Router.handle

        def answer(router, method):
            request = router._request_handler
            if text not in url_of(request):
                return handle(router, method)
            request.rfile.read(int(request.headers.get("Content-Length", 0)))
            response = server.Response(request)
            response.status = HTTPStatus(status)
            response.json({"error": {"code": status, "message": response.status.phrase}})
            return response.close()

        monkeypatch.setattr(server.Router, "handle", answer)
        block = ExitStack()
        block.callback(setattr, server.Router, "handle", handle)
        return block

    return refuse
