"""The files that the manual's examples take for granted: a reader's photos, and what earlier pages made."""

import numpy as np
from gallery_photos import capture
from PIL import Image
from small_models import small_model, state_dict, write_pth
from training_data import tiny_config

from necf_jax import prepare, train
from necf_jax.photos.dng_writer import write_dng

OWNERS = ("alice", "bob", "carol", "dave")


def write_photo(path, sensor, shot):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        write_dng(file, capture(sensor, shot) >> 4, cfa="RGGB", black=0, white=4095)


def write_photos(folder):
    for sensor, shot in np.ndindex(len(OWNERS), 5):
        write_photo(folder / OWNERS[sensor] / f"{shot}.dng", sensor, shot)
    return folder


def write_authors_release(folder):
    """The layout of the PhotoNecf repository, with small networks of random weights."""
    rows = ["img_path,device_id,sample_id"]
    for sensor, shot in np.ndindex(2, 4):
        write_photo(folder / f"data/images/{sensor}{shot}.dng", 20 + sensor, shot)
        rows.append(f"./data/images/{sensor}{shot}.dng,{sensor},{4 * sensor + shot}")
    for seed, name in enumerate(("models/ckpts/model.pth", "model_qf101.pth")):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_pth(folder / name, state_dict(small_model(seed)))
    (folder / "data/infos").mkdir()
    (folder / "data/infos/test_single.csv").write_text("\n".join(rows))


def write_samples(folder):
    prepare(write_photos(folder / "photos"), folder / "dataset")
    train(tiny_config(num_steps=1, validation__share=0.0), folder / "run", folder / "dataset")
    write_photo(folder / "new.dng", 0, 10)
    write_photo(folder / "unknown.dng", 1, 10)
    for sensor, shot in np.ndindex(2, 4):
        write_photo(folder / "queries" / OWNERS[sensor] / f"{shot}.dng", sensor, 20 + shot)
        write_photo(folder / "other-photos" / f"{sensor}{shot}.dng", 10 + sensor, shot)
    (folder / "scenes").mkdir()
    Image.fromarray(np.uint8(capture(0, 0, (256, 256)) >> 8)).save(folder / "scenes" / "wall.png")
    write_authors_release(folder)
    return folder
