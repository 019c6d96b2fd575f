"""Model files on Hugging Face, at `hf://OWNER/NAME[@REVISION][/FILE]`."""

import re
from pathlib import Path
from urllib.parse import unquote

from necf_jax.errors import InputError, missing_extra
from necf_jax.model_names import MODEL_FILE

# A revision with slashes is a pull request's, or is written with %2F.
ADDRESS = re.compile(r"hf:/+([^/@]+/[^/@]+)(?:@(refs/pr/\d+|[^/]+))?(?:/(.*))?")


def download(address: str) -> Path:
    """The file in the hub's cache. Its client's settings hold, such as `HF_TOKEN` and `HF_HUB_OFFLINE`."""
    if not (parts := ADDRESS.fullmatch(address)):
        raise InputError(f"{address}: names no model. Write hf://OWNER/NAME, or hf://OWNER/NAME@REVISION.")
    try:
        from huggingface_hub import hf_hub_download
    except ModuleNotFoundError as error:
        raise missing_extra(f"{address}: needs an extra", "hub") from error
    repository, revision, file = parts.groups()
    try:
        return Path(hf_hub_download(repository, file or MODEL_FILE, revision=revision and unquote(revision)))
    except Exception as error:  # The errors of its HTTP client differ between versions, and have no one base.
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"{address}: cannot be fetched ({cause}). Check the name, the revision and the network, and for "
            "a private model set HF_TOKEN."
        ) from error
