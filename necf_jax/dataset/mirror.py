"""A local copy of a file in a bucket, fetched in large pieces as they are first needed."""

import os
import tempfile
import threading
import weakref
from collections.abc import Iterable

import numpy as np

from necf_jax.errors import InputError
from necf_jax.runtime.threads import prefetch
from necf_jax.storage import Place, read_range

PIECE_BYTES = 8 << 20
REQUESTS_AT_ONCE = 8


class Mirror:
    """The copy is a sparse file without a name, so it is private, and not even a kill leaves it behind."""

    def __init__(self, source: Place, size: int) -> None:
        self.source, self.size = source, size
        self.held: set[int] = set()
        self.lock = threading.Lock()
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.file.truncate(size)
        self.path = f"/dev/fd/{self.file.fileno()}"

    def fetch(self, spans: Iterable[tuple[int, int]]) -> None:
        """Make sure that the copy has the bytes from each start to its stop."""
        pieces = {
            piece
            for start, stop in spans
            for piece in range(max(start, 0) // PIECE_BYTES, -(-min(stop, self.size) // PIECE_BYTES))
        }
        with self.lock:
            self.held.update(prefetch(self._copy, sorted(pieces - self.held), workers=REQUESTS_AT_ONCE))

    def _copy(self, piece: int) -> int:
        start = piece * PIECE_BYTES
        content = np.empty(min(PIECE_BYTES, self.size - start), np.uint8)
        content = content[: read_range(self.source, start, content)]
        try:
            while len(content):
                done = os.pwrite(self.file.fileno(), content.data, start)
                start, content = start + done, content[done:]
        except OSError as error:
            raise InputError(
                f"{self.source}: cannot be copied to {tempfile.gettempdir()} ({error.strerror}). Set TMPDIR "
                "to a disk with room for the data set, or mount the bucket and give that path as `data`."
            ) from error
        return piece
