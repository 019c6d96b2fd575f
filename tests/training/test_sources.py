import jax
import numpy as np
import pytest
from training_data import pattern, tiny_config

from necf_jax.dataset.format import from_codes
from necf_jax.training.inputs import host_batches
from necf_jax.training.sources import open_source
from necf_jax.training.validation import pair_scores


def origin(image):
    """The camera and tile whose true pattern a 16×16 crop shows."""
    tiles = np.stack([pattern(camera) for camera in range(6)]).reshape(6, 2, 16, 2, 16).swapaxes(2, 3)
    detail = image.reshape(16, 16) - image.reshape(16, 16).mean(axis=0)
    return divmod(int(np.argmax(tiles.reshape(24, -1) @ detail.ravel())), 4)


def test_an_identity_is_a_camera_at_a_position_and_its_target_is_aligned(dataset):
    batch = open_source(tiny_config(), dataset, 1).batch(3, 0, 16)
    origins = [origin(from_codes(image)) for image in batch["image"]]
    assert origins == [origin(target.astype(np.float32)) for target in batch["target"]]
    assert (
        len(set(origins))
        == len(set(batch["identity"]))
        == len(set(zip(origins, batch["identity"], strict=True)))
        == 8
    )


def test_validation_cameras_are_never_trained_on(dataset):
    source = open_source(tiny_config(), dataset, 1)
    trained = {
        origin(from_codes(image))[0] for step in range(4) for image in source.batch(step, 0, 16)["image"]
    }
    held_out = {origin(from_codes(image))[0] for image in source.validation()["image"]}
    assert (len(trained), len(held_out), len(trained | held_out)) == (4, 2, 6)


def test_an_epoch_is_a_crop_of_each_training_photo(dataset):
    assert (
        open_source(tiny_config(num_steps=0, num_epochs=10, batch_size=32), dataset, 1).num_steps
        == 10 * 16 // 32
    )


def test_the_denoising_target_is_the_noise_that_was_added(dataset):
    config = tiny_config(loss__denoising=1.0, loss__triplet=0.0, loss__frequency=0.0)
    noisy, clean = open_source(config, dataset, 1), open_source(tiny_config(), dataset, 1).batch(1, 0, 16)
    batch = noisy.batch(1, 0, 16)
    added = 255 * (batch["image"] - from_codes(clean["image"]))[..., 0]
    np.testing.assert_allclose(batch["target"], added, atol=1e-4)
    assert batch["target"].std() == pytest.approx(5, rel=0.05)
    np.testing.assert_array_equal(noisy.batch(1, 8, 16)["target"], batch["target"][8:])


@pytest.mark.parametrize("workers", [{"input__threads": 3}, {"input__processes": 2}])
@pytest.mark.slow
def test_workers_deliver_the_same_batches_in_order(dataset, workers):
    config = tiny_config(**workers)
    source = open_source(config, dataset, 1)
    expected = [source.batch(step, 4, 12) for step in range(5, 10)]
    jax.tree.map(
        np.testing.assert_array_equal, list(host_batches(source, config, range(5, 10), (4, 12))), expected
    )


def test_validation_pairs_share_a_position_and_not_a_burst():
    crops = {"position": [0, 0, 0, 0, 1], "identity": [0, 0, 0, 1, 2], "burst": [0, 0, 1, 0, 0]}
    embeddings = np.array([[2], [3], [5], [7], [11]])
    genuine, impostor = pair_scores(
        embeddings @ embeddings.T, {key: np.array(value) for key, value in crops.items()}
    )
    assert (sorted(genuine), sorted(impostor)) == ([10, 15], [14, 21, 35])
