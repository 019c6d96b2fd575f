"""Files that grow, for a run in a bucket, where an object can only be written whole."""

import threading
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from necf_jax.errors import InputError
from necf_jax.storage import Place, is_remote

UPLOAD_SECONDS = 30.0


class Staging:
    """A local `folder` whose files reach `place`. On a disk the two are the same.

    For a bucket it is a temporary one, whose changed files are uploaded now and then in the background.
    """

    def __init__(self, place: Place) -> None:
        self.place, self.temporary = place, TemporaryDirectory(prefix="necf-") if is_remote(place) else None
        self.folder = Path(self.temporary.name if self.temporary else place)
        self.sent: dict[Path, int] = {}  # Each file's size at its last upload.
        self.lock, self.closed = threading.Lock(), threading.Event()
        if self.temporary:
            threading.Thread(target=self._keep_uploading, name="necf-staging", daemon=True).start()

    def upload(self) -> None:
        if not is_remote(self.place):
            return
        with self.lock:
            for path in sorted(self.folder.rglob("*")):
                with suppress(FileNotFoundError):  # It had a temporary name.
                    if path.is_file() and self.sent.get(path) != (size := path.stat().st_size):
                        (self.place / path.relative_to(self.folder)).upload(path)
                        self.sent[path] = size

    def close(self) -> None:
        self.closed.set()
        try:
            self.upload()
        finally:
            if self.temporary:
                self.temporary.cleanup()

    def _keep_uploading(self) -> None:
        while not self.closed.wait(UPLOAD_SECONDS):
            with suppress(InputError, OSError):  # If the cause lasts, the next checkpoint reports it.
                self.upload()
