"""Each target is a sound file, a way to damage it, and a call that reads it."""

import shutil
import zlib
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from fuzzing.mutations import of_bytes, of_metadata, of_pth, of_record, of_tiff
from gallery_photos import capture
from photo_files import (
    colour_values,
    fits_bytes,
    jpeg_bytes,
    on_area,
    opcode_list,
    read_photo,
    save_dng,
    sensor_values,
)
from sensor_photos import save_photos
from small_models import small_model, state_dict, write_pth
from training_data import tiny_config

import necf_jax
from necf_jax.dataset.format import DATASET
from necf_jax.extraction.folder import FINGERPRINTS, FINISHED
from necf_jax.gallery.store import CALIBRATION, CAMERA, GALLERY, SUMS
from necf_jax.models.checkpoint_file import PROGRESS
from necf_jax.models.model_file import MODEL
from necf_jax.photos.listing import list_photos
from necf_jax.provenance.key.signing import KEY
from necf_jax.provenance.proof.identity import IDENTITY, SECRET, read_identity, read_secret
from necf_jax.provenance.proof.proved import PROVED
from necf_jax.training.plan import make_plan

FIXTURES = Path(__file__).parent.parent / "fixtures"


def photo(path):
    found = read_photo(path)
    assert (
        found.pixels.shape[2:] in ((), (3,)) and found.black.shape == (2, 2) and len(found.cfa or "RGGB") == 4
    )
    assert np.isfinite(found.normalised()).all()


def photos(root):
    values, colours = sensor_values(12), colour_values()
    steps = (
        opcode_list(1, (7, 0, on_area(range(4096), ">u2"))),
        opcode_list(2, (8, 0, on_area([0, 1], ">f8", count=1))),
    )
    tags = [
        *steps,
        (50975, "H", 1, 2),
        (50716, "2i", 40, [1, 1, 2, 1] * 20),
        (50712, "H", 4096, [*range(4096)]),
    ]
    save_dng(root / "tagged.dng", values, black=(1, 2, 3, 4), area=(2, 2, 42, 60), tags=tags)
    save_dng(root / "packed.dng", values, bitspersample=12)
    save_dng(root / "preview.dng", values, preview=True, compression="zlib", predictor=True, tile=(16, 16))
    save_dng(root / "linear.dng", sensor_values(12, (48, 64, 3)), cfa=None, black=(1, 2, 3))
    tifffile.imwrite(root / "imagej.tif", values, imagej=True)
    tifffile.imwrite(root / "tiles.tif", colours, compression="lzw", tile=(16, 16))
    for path in sorted(root.glob("*.dng")) + sorted(root.glob("*.tif")):
        yield path, of_tiff, partial(photo, path)
    np.save(root / "array.npy", values)
    others = {
        "array.npy": (root / "array.npy").read_bytes(),
        "baseline.jpg": jpeg_bytes(colours, restart_marker_rows=1),
        "progressive.jpg": jpeg_bytes(colours, progressive=True),
        "deep.png": imagecodecs.png_encode(values),
        "light.fit": fits_bytes(values, BAYERPAT="'RGGB'", XBAYROFF=0),
        "boxed.jxl": imagecodecs.jpegxl_encode(colours, effort=1, usecontainer=True),
        "deep.avif": imagecodecs.avif_encode(values, bitspersample=12, speed=10),
    }
    for name, content in others.items():
        (root / name).write_bytes(content)
        yield root / name, of_bytes, partial(photo, root / name)


def models(root):
    model = small_model()
    yield write_pth(path := root / "model.pth", state_dict(model)), of_pth, partial(necf_jax.load_model, path)
    necf_jax.save_model(model, path := root / "model.safetensors")
    yield path, of_metadata("necf", of_record(MODEL)), partial(necf_jax.load_model, path)


def manifests(root):
    save_photos(root, 2, 2)
    rows = [f'cam{c}/img_{n}.tif,"é{c}",{n},0,m' for c, n in np.ndindex(2, 2)]
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (path := root / f"{encoding}.csv").write_text(
            "\n".join(["path,camera,burst,flat,model", *rows]), encoding
        )
        yield path, of_bytes, partial(list_photos, path)


def provenance(root):
    for name in ("key-v1", "signed-photo-v1", "proof-identity-v1", "proof-setup-v1", "proved-photo-v1"):
        shutil.copytree(FIXTURES / name, root / name)
    key, identity, proved = root / "key-v1", root / "proof-identity-v1", root / "proved-photo-v1"
    signed, keys = root / "signed-photo-v1" / "ecdsa.dng", root / "proof-setup-v1" / "verification_key.json"
    for path in (signed, key / "public.pem"):
        yield path, of_bytes, partial(necf_jax.verify_signature, signed, key / "public.pem")
    yield (
        key / KEY.name,
        of_record(KEY),
        partial(necf_jax.sign_photo, key / "photo.dng", key, root / "signed"),
    )
    yield identity / SECRET.name, of_record(SECRET), lambda: read_secret(identity, read_identity(identity))
    verify = partial(necf_jax.verify_proof, proved, identity / IDENTITY.name, keys, context="fixture")
    yield identity / IDENTITY.name, of_record(IDENTITY), verify
    yield proved / PROVED.name, of_record(PROVED), verify
    for path in (proved / "proof.json", proved / "public.json", keys):
        yield path, of_bytes, verify


def galleries(root):
    sound = shutil.copytree(FIXTURES / "gallery-v2", root / "gallery")
    query = (capture(0, 9) >> 8).astype(np.uint8)

    def use():
        shutil.rmtree(root / "copy", ignore_errors=True)
        gallery = necf_jax.Gallery(shutil.copytree(sound, root / "copy"))
        gallery.identify(query, aligned_only=True)
        gallery.enroll(query, "s0")

    for format in (GALLERY, CALIBRATION):
        yield sound / format.name, of_record(format), use
    for format, folder in ((CAMERA, "cameras"), (SUMS, "sums")):
        mutate = of_metadata(
            "record", of_record(format), lambda text: {"crc32": str(zlib.crc32(text.encode()))}
        )
        yield next(sound.glob(f"{folder}/s0-*")), mutate, use


def fingerprints(root):
    folder = shutil.copytree(FIXTURES / "fingerprints-v2", root / "prints")
    use = partial(necf_jax.evaluate, folder, root / "report")
    for format in (FINGERPRINTS, FINISHED):
        yield folder / format.name, of_record(format), use
    for path in (folder / "index.csv", min(folder.glob("*.npy"))):
        yield path, of_bytes, use


def training(root):
    run, data = (shutil.copytree(FIXTURES / name, root / name) for name in ("run-v2", "dataset-v1"))
    config = tiny_config(num_steps=3)

    def use():
        make_plan(config, run, data, 1).source.batch(2, 0, 16)

    yield run / "checkpoints/2/progress/metadata", of_record(PROGRESS), use
    yield data / DATASET.name, of_record(DATASET), use
    for path in (data / "dataset_info.json", min(data.glob("necf_crops*"))):
        yield path, of_bytes, use


GROUPS = {
    group.__name__: group
    for group in (photos, models, manifests, provenance, galleries, fingerprints, training)
}
