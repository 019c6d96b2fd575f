"""The central region of each photo, kept on disk once decoded, so that no photo is decoded twice."""

import hashlib
import io
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from necf_jax.log import track
from necf_jax.photos.decode import photo_or_fault, read_photo
from necf_jax.photos.entries import Entry, Origin, photo_version
from necf_jax.photos.photo import Photo
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import PhotoFile, choose_among_twins
from necf_jax.runtime.compilation import user_cache
from necf_jax.runtime.threads import prefetch
from necf_jax.storage import Place, atomic_write
from necf_jax.storage.arrays import PARSING

CACHE = ".decoded"


def cache_folder(out: Place) -> Path:
    """Inside a local data set. For one in a bucket it stays on this machine, among the user's caches."""
    if isinstance(out, Path):
        return out / CACHE
    if not (root := user_cache("decoded")):  # A second run then decodes again.
        return Path(tempfile.mkdtemp(prefix="necf-decoded-"))
    return root / hashlib.sha256(os.fsencode(out)).hexdigest()


def file_stamp(path: Origin) -> str:
    """Changes when the file is moved or changed."""
    return hashlib.sha256(os.fsencode(str(path.absolute())) + repr(photo_version(path)).encode()).hexdigest()


@dataclass(frozen=True)
class RegionCache:
    folder: Path
    side: int

    def read(self, path: Origin) -> Photo:
        """The photo's central region, from the cache if it is whole there."""
        cached = self.folder / f"{file_stamp(path)}-{self.side}.npz"
        try:
            stored = io.BytesIO(cached.read_bytes())
            with PARSING, np.load(stored, allow_pickle=False) as arrays:
                facts = json.loads(str(arrays["facts"]))
                facts |= {"full_shape": tuple(facts["full_shape"]), "traits": Traits.parse(facts["traits"])}
                return Photo(path, arrays["pixels"], arrays["black"], **facts)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            photo = read_photo(path, crop=self.side)
        facts = {name: getattr(photo, name) for name in ("kind", "cfa", "full_shape", "digest")}
        facts |= {"white": float(photo.white), "traits": photo.traits and photo.traits.text()}
        for folder in (self.folder.parent, self.folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_write(cached, private=True, durable=False) as file:
            np.savez(file, pixels=photo.pixels, black=photo.black, facts=json.dumps(facts))
        return photo

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@dataclass(frozen=True)
class Selection:
    """One camera's photos, sorted into those that can be trained on and those that cannot."""

    usable: list[Entry]
    repeats: dict[str, str]  # By path, which photo it repeats.
    unreadable: dict[str, str]  # By path, the message.
    misfits: dict[str, str]  # By path, why it does not align with the others.


def select_photos(entries: Sequence[Entry], cache: RegionCache, label: str) -> Selection:
    """Decode one camera's photos into the cache, and keep those that align with most of the others."""

    def inspect(entry: Entry) -> tuple[str, str, Traits | None] | str:
        photo = photo_or_fault(entry.path, cache.read)
        if isinstance(photo, str):
            return photo
        return photo.digest, f"{photo.full_shape[1]}×{photo.full_shape[0]} {photo.kind}", photo.traits

    unreadable, repeats, forms, shots, first_with = {}, {}, {}, {}, dict[str, Origin]()
    for found, entry in zip(track(prefetch(inspect, entries), label, len(entries)), entries, strict=True):
        if isinstance(found, str):
            unreadable[entry], shots[entry] = found, PhotoFile.of(entry, None)
        elif found[0] in first_with:
            repeats[str(entry.path)] = f"{entry.path}: has the same pixels as {first_with[found[0]]}."
        else:
            digest, form, traits = found
            first_with[digest], forms[entry], shots[entry] = entry.path, form, PhotoFile.of(entry, traits)
    usual, twins = choose_among_twins(shots, forms)
    repeats |= {str(entry.path): f"{entry.path}: repeats {kept.path}." for entry, kept in twins.items()}
    misfits = {
        str(entry.path): f"{entry.path}: is {form} where most of its camera's photos are {usual}, so its "
        "crops would not align with theirs. Use the unedited original, or leave it out."
        for entry, form in forms.items()
        if form != usual and entry not in twins
    }
    usable = [entry for entry, form in forms.items() if form == usual and entry not in twins]
    faults = {str(entry.path): fault for entry, fault in unreadable.items() if entry not in twins}
    return Selection(usable, repeats, faults, misfits)
