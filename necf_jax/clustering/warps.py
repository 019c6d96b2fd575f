"""Joining the photos and groups that are still apart because a phone has warped their pattern."""

from collections.abc import Iterator
from functools import lru_cache

from necf_jax.clustering.merging import Merging
from necf_jax.clustering.scores import SameSize
from necf_jax.log import track
from necf_jax.matching.geometry import Orientation
from necf_jax.matching.warping import best_fit, shrunk, spectra_of
from necf_jax.ops.warps import UNWARPED_SHARE, BlockSpectra, log_odds
from necf_jax.runtime.threads import prefetch

MOST_TRIED = 32  # Of the larger groups, for each group or photo.


def join_warped(size: SameSize, merging: Merging) -> None:
    """From the largest group down, each is searched for in the larger ones. Those keep their frames.

    `merging` has run, with the `UNWARPED_SHARE` of the false-accept rate.
    """

    @lru_cache(2 * MOST_TRIED)
    def enrolled(first: int, members: int) -> BlockSpectra:
        """`members` renews it when the group has grown."""
        return spectra_of(shrunk(size.sum(merging.side(merging.groups[first].members))))

    def turned(first: int) -> Iterator[BlockSpectra]:
        """A central crop is off by a few pixels when it is turned, so it is summed anew for each turn."""
        for steps in range(size.steps):
            if not steps or sorted(size.frames[first]) != sorted(size.shape):
                image, base = shrunk(size.sum(merging.side(merging.groups[first].members, steps))), steps
            yield spectra_of(Orientation((steps - base) * 4 // size.steps).apply(image))

    def try_on(others: list[int], first: int) -> None:
        # Threads must not read the store: they would wait for the other hosts.
        photos, cameras = list(turned(first)), [enrolled(x, len(merging.groups[x].members)) for x in others]
        found = prefetch(
            lambda x: best_fit([(one, x) for one in photos], [1] * size.steps, size.shape), cameras
        )
        fits = [(larger, *one) for larger, one in zip(others, found, strict=True) if one and one[1].warp]
        if fits:
            larger, steps, (warp, z_score, trials) = max(fits, key=lambda one: log_odds(*one[2][1:]))
            members = merging.groups[first].members
            size.warps |= dict.fromkeys(members, warp)
            if not merging.join_warped(larger, first, steps, z_score, trials * UNWARPED_SHARE):
                size.warps |= dict.fromkeys(members)

    apart: list[int] = []
    firsts = sorted(merging.groups, key=lambda first: -len(merging.groups[first].members))
    for first in track(firsts, "Searching for warps"):
        if others := [one for one in apart if merging.may_join(one, first)][:MOST_TRIED]:
            try_on(others, first)
        if first in merging.groups:
            apart.append(first)
