"""Requests to Cloud Storage, through the gcsfs client that `etils.epath` shares with Orbax and TFDS.

The requests are spelled out, since epath has no ranged read, no checksum and no listing with sizes. It also
makes each call here exactly one request.
"""

import errno
import functools
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from necf_jax.errors import InputError

FIRST_ANSWER_SECONDS = 10  # Once a bucket has answered, gcsfs retries a request for half a minute.
CONNECT_SECONDS, SILENCE_SECONDS = 20, 120

_connecting = threading.Lock()
_reached: set[str] = set()

lost_folders: set[str] = set()
"""Those that this process held until another took them over."""


class BucketError(InputError):
    """The bucket as a whole cannot be used. It is no one file's fault, so nothing is skipped for it."""


def configure() -> None:
    """Settings that epath and gcsfs read when first used. Those that the user has set stay."""
    os.environ.setdefault("EPATH_USE_TF", "false")
    os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")


@functools.cache
def _filesystem() -> Any:
    import aiohttp
    import fsspec
    from etils.epath import backend

    if os.environ.get("STORAGE_EMULATOR_HOST"):  # An emulator is never sent credentials.
        fsspec.config.conf.setdefault("gcs", {}).setdefault("token", "anon")
    logging.getLogger("gcsfs").addFilter(lambda record: not record.exc_info)  # It logs what it also raises.
    filesystem = backend.fsspec_backend.fs("gs://")
    filesystem.dircache.use_listings_cache = False  # Other hosts write to the same folders.
    filesystem.requests_timeout = filesystem.requests_timeout or aiohttp.ClientTimeout(
        sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS
    )
    return filesystem


@contextmanager
def connection(address: str, *, writing: bool = False) -> Iterator[Any]:
    """The client, once the bucket has answered. Failures in the block are reworded to name `address`.

    A missing object is a `FileNotFoundError`, and all else a `BucketError`.
    """
    if writing and address.startswith(tuple(lost_folders)):
        raise BucketError(
            f"{address}: another necf command took over this folder while this one was cut off. "
            "Let that one finish."
        )
    try:
        with _connecting:
            filesystem = _filesystem()
            _reach(filesystem, address)
        yield filesystem
    except InputError:
        raise
    except FileNotFoundError as error:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), address) from error
    except Exception as error:  # gcsfs, aiohttp and google-auth have no common type.
        raise BucketError(f"{address}: {_cause_and_remedy(error)}") from error


def _reach(filesystem: Any, address: str) -> None:
    """Fail early without a network. After this, "not found" is about an object and not its bucket."""
    bucket = address.split("/")[2]
    if bucket in _reached:
        return
    filesystem.credentials.maybe_refresh()  # In a request, an expired login would be retried until timed out.
    try:
        filesystem.call("GET", "b/{}/o", bucket, maxResults=1, timeout=FIRST_ANSWER_SECONDS)
    except FileNotFoundError as error:
        raise BucketError(
            f"{address}: there is no bucket named {bucket}. Check the address, or create the bucket."
        ) from error
    except Exception as error:
        if not _is_denial(error):  # An account may read objects that it may not list.
            raise
    _reached.add(bucket)


def _is_denial(error: Exception) -> bool:
    return getattr(error, "code", None) in (401, 403) or str(error).startswith("Forbidden")


def _cause_and_remedy(error: Exception) -> str:
    if isinstance(error, ImportError):
        return f"buckets need gcsfs ({error}). Install it with: pip install gcsfs"
    detail = " ".join(str(error).partition("\n")[2].split() or str(error).split())[:300].rstrip(".")
    kind = f"{type(error).__module__}.{type(error).__name__}"
    if isinstance(error, TimeoutError) or kind.startswith("aiohttp") or kind.endswith("TransportError"):
        return (
            f"Cloud Storage does not answer{f' ({detail})' if detail else ''}. "
            "Check the network, and run the same command again."
        )
    if str(error).startswith("Forbidden") and _filesystem().credentials.credentials is not None:
        return f"access denied ({detail}). Give the account the Storage Object User role there."
    if _is_denial(error) or kind.startswith("google.auth"):
        return (
            f"access denied, since no valid credentials were found ({detail}). "
            "Run: gcloud auth application-default login, or set GOOGLE_APPLICATION_CREDENTIALS."
        )
    return f"Cloud Storage refused the request ({detail}). Check the address, or try again later."
