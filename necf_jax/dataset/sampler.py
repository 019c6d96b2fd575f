"""Batches of P identities by K photos, where an identity is a camera at one crop position."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    """For each row of a batch: the camera, which of its photos, and the crop position."""

    camera: np.ndarray
    photo: np.ndarray
    position: np.ndarray


@dataclass(frozen=True)
class IdentitySampler:
    """A pure function of the step and the row, so any host can make any part of any batch.

    Identities come in rounds that visit each once. A round takes the positions in random order and all
    cameras at each, so that negatives include other cameras at the same position, as impostors are in use.
    A visit brings K different photos, or all there are. A batch longer than a round visits identities again
    and gets their next photos.
    """

    photo_counts: tuple[int, ...]  # One for each camera.
    positions: int
    batch_size: int
    photos_per_identity: int
    seed: int
    # Each identity's latest shuffle, which lasts many rounds and costs as much as it has photos.
    _shuffles: dict[int, tuple[int, np.ndarray]] = field(default_factory=dict, compare=False, repr=False)

    def rows(self, step: int, start: int, stop: int) -> Rows:
        """Rows `start` to `stop` of the global batch of `step`."""
        per_visit, cameras = self.photos_per_identity, len(self.photo_counts)
        first, last = step * self.batch_size + start, step * self.batch_size + stop
        visits = np.arange(first // per_visit, -(-last // per_visit))
        rounds, places = np.divmod(visits, cameras * self.positions)
        orders = np.stack([self._order(round_) for round_ in range(rounds[0], rounds[-1] + 1)])
        identities = orders[rounds - rounds[0], places]
        photos = np.concatenate(list(map(self._photos, identities.tolist(), rounds.tolist())))
        position, camera = np.divmod(identities.repeat(per_visit), cameras)
        wanted = slice(first % per_visit, first % per_visit + stop - start)
        return Rows(camera[wanted], photos[wanted], position[wanted])

    def _order(self, round_: int) -> np.ndarray:
        rng = np.random.default_rng((self.seed, 0, round_))
        identities = np.arange(self.positions * len(self.photo_counts)).reshape(self.positions, -1)
        return rng.permuted(rng.permutation(identities), axis=1).ravel()

    def _photos(self, identity: int, round_: int) -> np.ndarray:
        """Each round takes an identity's next K photos. They are shuffled again when fewer are left."""
        position, camera = divmod(identity, len(self.photo_counts))
        count, per_visit = self.photo_counts[camera], self.photos_per_identity
        shuffle, turn = divmod(round_, max(count // per_visit, 1))
        cached = self._shuffles.get(identity)
        if cached is None or cached[0] != shuffle:
            order = np.random.default_rng((self.seed, 1, camera, position, shuffle)).permutation(count)
            cached = self._shuffles[identity] = shuffle, np.resize(order, max(count, per_visit))
        return cached[1][turn * per_visit : (turn + 1) * per_visit]
