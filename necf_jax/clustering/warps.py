"""A second chance for the photos and groups that are left apart: a phone may have warped their pattern."""

from functools import lru_cache, partial

from necf_jax.clustering.merging import Merging
from necf_jax.clustering.scores import SameSize
from necf_jax.log import track
from necf_jax.matching.geometry import Orientation
from necf_jax.matching.warping import Fit, best_fit, shrunk, spectra_of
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

    def fit(turned: list[BlockSpectra], larger: int) -> tuple[float, int, int, Fit] | None:
        camera = enrolled(larger, len(merging.groups[larger].members))
        found = best_fit([(one, camera) for one in turned], [1] * size.steps, size.shape)
        return (log_odds(*found[1][1:]), larger, *found) if found and found[1].warp else None

    apart: list[int] = []
    firsts = sorted(merging.groups, key=lambda first: -len(merging.groups[first].members))
    for first in track(firsts, "Searching for warps"):
        if others := [one for one in apart if merging.may_join(one, first)][:MOST_TRIED]:
            members, turned = merging.groups[first].members, []
            for steps in range(size.steps):
                # A central crop is off by a few pixels when it is turned, so it is summed for each turn.
                if not steps or size.frames[first] not in (size.shape, size.shape[::-1]):
                    image, base = shrunk(size.sum(merging.side(members, steps))), steps
                turned.append(spectra_of(Orientation((steps - base) * 4 // size.steps).apply(image)))
            if best := max(
                filter(None, prefetch(partial(fit, turned), others)), key=lambda found: found[0], default=None
            ):
                _, larger, steps, (warp, z_score, trials) = best
                size.warps |= dict.fromkeys(members, warp)
                if not merging.join_warped(larger, first, steps, z_score, trials * UNWARPED_SHARE):
                    size.warps |= dict.fromkeys(members)
        if first in merging.groups:
            apart.append(first)
