"""Batches of P identities by K photos, where an identity is a camera at one crop position."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    """For each row of a batch: whose photo, which of theirs, and where in it."""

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

    def rows(self, step: int, start: int, stop: int) -> Rows:
        """Rows `start` to `stop` of the global batch of `step`."""
        per_visit, cameras = self.photos_per_identity, len(self.photo_counts)
        first, last = step * self.batch_size + start, step * self.batch_size + stop
        orders: dict[int, np.ndarray] = {}
        visits = []
        for visit in range(first // per_visit, -(-last // per_visit)):
            round_, place = divmod(visit, cameras * self.positions)
            if round_ not in orders:
                orders[round_] = self._order(round_)
            position, camera = divmod(int(orders[round_][place]), cameras)
            visits += [(camera, photo, position) for photo in self._photos(camera, position, round_)]
        skip = first % per_visit
        return Rows(*np.array(visits[skip : skip + stop - start]).T)

    def _order(self, round_: int) -> np.ndarray:
        rng = np.random.default_rng((self.seed, 0, round_))
        identities = np.arange(self.positions * len(self.photo_counts)).reshape(self.positions, -1)
        return rng.permuted(rng.permutation(identities), axis=1).ravel()

    def _photos(self, camera: int, position: int, round_: int) -> np.ndarray:
        """An identity's photos are shuffled, dealt K a round, and shuffled again when fewer are left."""
        count, per_visit = self.photo_counts[camera], self.photos_per_identity
        shuffle, hand = divmod(round_, max(count // per_visit, 1))
        deck = np.random.default_rng((self.seed, 1, camera, position, shuffle)).permutation(count)
        return deck[np.arange(hand * per_visit, (hand + 1) * per_visit) % count]
