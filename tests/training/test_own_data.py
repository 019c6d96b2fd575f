"""Training on any sequence of examples, and naming the validation cameras."""

import re

import grain
import jax
import numpy as np
import pytest
import tensorflow_datasets as tfds
from training_data import logged, tiny_config

from necf_jax import InputError, Trainer, load_model, train
from necf_jax.training.loop import train_on
from necf_jax.training.sources import open_source
from necf_jax.training.validation import pair_scores


@pytest.fixture(scope="module")
def source(dataset):
    return tfds.builder_from_directory(dataset).as_data_source(split="train")


def examples(cameras=4, photos=3, size=(16, 16), **more):
    """Every pixel of an image is its camera times 10, plus its photo."""
    return [
        {"image": np.full(size, 10 * camera + photo, np.uint8), "camera": camera} | more
        for photo, camera in np.ndindex(photos, cameras)
    ]


def first_batch(data, **keys):
    with Trainer(tiny_config(**keys), data) as trainer:
        return jax.device_get(next(trainer.batches()))


@pytest.mark.slow
def test_a_tfds_source_trains_as_its_folder_does(source, two_devices, unbroken_run, tmp_path):
    assert train_on(two_devices, tiny_config(), tmp_path, source).digest == load_model(unbroken_run).digest
    assert logged(tmp_path)[-1] == logged(unbroken_run)[-1]


def test_grain_and_floats_give_the_folders_batches(dataset, source):
    floats = [one | {"image": (one["image"][..., 0] - 4096.0) / 57344} for one in source]
    expected = open_source(tiny_config(), dataset, 1).batch(5, 0, 16)
    for data in (grain.MapDataset.source(source), floats):
        jax.tree.map(
            np.testing.assert_array_equal, open_source(tiny_config(), data, 1).batch(5, 0, 16), expected
        )


@pytest.mark.parametrize("on_device", ["always", "never"])
def test_batches_are_balanced_decoded_and_without_the_named_cameras(on_device):
    batch = first_batch(examples(5), input__on_device=on_device, validation__cameras="1,3")
    assert batch.keys() == {"image", "identity"}
    cameras, photos = np.divmod(np.rint(255 * batch["image"][:, 0, 0, 0]).astype(int).reshape(8, 2), 10)
    assert set(cameras.flat) == {0, 2, 4}
    assert (cameras[:, 0] == cameras[:, 1]).all() and (photos[:, 0] != photos[:, 1]).all()
    assert len(set(zip(cameras.flat, batch["identity"], strict=True))) == len(set(batch["identity"])) == 3


def test_the_named_cameras_are_validated_on():
    crops = open_source(tiny_config(validation__cameras=["1", "3"]), examples(5), 1).validation()
    assert set(np.rint((crops["image"][:, 0, 0, 0] - 4096.0) / 57344 * 255) // 10) == {1, 3}


@pytest.mark.parametrize("side", [16, 32])
def test_validation_pairs_no_example_with_itself_where_a_position_has_fewer(side):
    data = examples(photos=4, size=(side, side)) + examples(photos=2, size=(side, side), position=1)
    crops = open_source(tiny_config(validation__crops=64), data, 1).validation()
    levels = crops["image"][:, 0, 0, 0]
    genuine, _ = pair_scores(levels[:, None] == levels, crops)
    assert len(genuine) and not genuine.any()


def test_larger_examples_give_their_centre_in_the_same_bayer_phase():
    wide = np.arange(22 * 26, dtype=np.uint16).reshape(22, 26)
    data = examples(1) + [{"image": wide, "camera": "wide"}] * 2
    images = open_source(tiny_config(), data, 1).batch(0, 0, 4)["image"][..., 0]
    assert sum(np.array_equal(image, wide[2:18, 4:20]) for image in images) == 2


@pytest.mark.slow
def test_without_targets_the_other_losses_train_and_other_examples_are_refused(source, tmp_path, caplog):
    data = [{"image": one["image"], "camera": one["camera"]} for one in source]
    train(tiny_config(num_steps=2), tmp_path, data)
    assert "no target, so loss.frequency is set to 0" in caplog.text
    assert train(tiny_config(num_steps=4), tmp_path, data).notes["step"] == 4
    line, validation = logged(tmp_path)[-2:]
    assert line["loss"] == line["triplet_loss"] > 0 and "frequency_loss" not in line
    assert validation["validation_loss"] > 0
    data[5]["image"] = data[4]["image"]
    with pytest.raises(InputError, match="other data"):
        train(tiny_config(num_steps=6), tmp_path, data)


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (iter(examples()), {}, "a finite sequence of examples"),
        ({"train": examples()}, {}, "one split of a TFDS source"),
        (grain.MapDataset.source(examples()).repeat(), {}, "a finite sequence"),
        ([{"image": 0, "label": 1}], {}, "example 0 of `data` has image, label"),
        (examples(image=np.full((16, 16), 200.0)), {}, "its image is float64 (16, 16, 1)"),
        (examples(image=np.full((16, 16), np.nan)), {}, "as floats from 0 to 1"),
        (examples(size=(1, 16, 16)), {}, "1 or 3 channels last"),
        (examples(target=np.zeros(16)), {}, "its target must be (16, 16)"),
        (examples(camera=np.arange(2)), {}, "its camera"),
        (examples() + examples(target=np.zeros((16, 16))), {}, "example 12 of `data` differs from the first"),
        (examples() + examples(size=(20, 20)), {}, "differs in its size or target from example 0"),
        (examples() + examples(1, position=7), {}, "camera 1 has 0 examples at position 7"),
        (examples(), {"validation__cameras": "4"}, "has no camera 4"),
        (examples(), {"validation__cameras": "0,1,2"}, "name fewer validation.cameras"),
        (examples(), {"loss__triplet": 0}, "every loss has weight 0"),
    ],
)
def test_unusable_data_is_refused(data, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Trainer(tiny_config(**keys), data)
