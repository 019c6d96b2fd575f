"""False matches from content that two cameras' photos share, and the true matches that are kept.

    python -m benchmarks.accuracy.imitations DATA [--phones PHOTOS] [--only WORD...] [--model M] [--copies]

DATA is the folder of real photos. For each edit and strength, every camera is enrolled from edited photos,
and further ones are identified among all of them. With --phones, whole photos take the place of DATA's JPEGs,
at one strength of each edit. PHOTOS has a sub-folder for each phone. With --copies, the photos that are asked
about are also shrunk or cropped, so that they must be searched for.

A false match is a photo and another camera that pass the default threshold. A true match is kept if the photo
is still named, of those that are named without the edit: with both sides edited, with the enrolled photos
alone, and with the photo alone.
"""

import argparse
import logging
import tempfile
from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from PIL import Image

from benchmarks.accuracy import edits
from necf_jax import Answer, Gallery, compare
from necf_jax.photos.decode import read_photo

ENROLLED, BLACK = 4, 4800
HEAD = "| Edit | Strength | False matches | Highest PCE, needed | Kept: both edited | Enrolled | Photo |"

Edit = Callable[[np.ndarray], np.ndarray]
Key = tuple[str, int]  # A camera, and which of its photos.


class Shots(NamedTuple):
    enrolled: Sequence[np.ndarray]
    asked: Sequence[np.ndarray]


Cameras = Mapping[str, Shots]


def jpeg_cameras(data: Path) -> Cameras:
    """A camera with four scenes or more is enrolled from scenes, and the others from flat fields."""
    cameras = {}
    for folder in sorted((data / "jpeg").iterdir()):
        flats, scenes = ([read_photo(x).pixels for x in sorted(folder.glob(f"{kind}*"))] for kind in "fs")
        cameras[folder.name] = Shots(scenes[1:] if scenes[3:] else flats[:ENROLLED], [scenes[0], flats[-1]])
    return cameras


def phones(photos: Path) -> Cameras:
    found = {
        x.name: [read_photo(one).pixels for one in sorted(x.iterdir())] for x in sorted(photos.iterdir())
    }
    return {name: Shots(shots[: min(ENROLLED, len(shots) - 1)], shots[-1:]) for name, shots in found.items()}


def rig(data: Path) -> Cameras:
    """Five real sensors that fire together, so their nth frames show one scene."""
    found = {x.name: list(map(tifffile.imread, sorted(x.iterdir()))) for x in sorted(data.glob("raw/rigA*"))}
    return {name: Shots(frames[:ENROLLED], frames[-2:]) for name, frames in found.items()}


def exposed(frame: np.ndarray) -> np.ndarray:
    light = np.maximum(frame - np.float32(BLACK), 0)
    return light / np.percentile(light, 99.5)


def with_focus_pixels(regular: bool, gain: float, frame: np.ndarray) -> np.ndarray:
    """A mosaic in which one pixel of 128 is partly covered, in a grid or scattered."""
    rows, columns = np.indices(frame.shape)
    grid = (rows % 8 == 4) & ((columns + rows // 8 * 8) % 16 == 3)
    covered = grid if regular else np.random.default_rng(0).random(frame.shape) < 1 / 128
    colours = np.array([[0.55, 1], [1, 0.65]])[rows % 2, columns % 2]
    return (30000 * exposed(frame) * colours * np.where(covered, gain, 1)).clip(0, 65535).astype(np.uint16)


def copy_of(number: int, pixels: np.ndarray) -> np.ndarray:
    """Shrunk to three quarters, or cropped to that, in turn."""
    height, width = (length * 3 // 4 for length in pixels.shape[:2])
    if number % 2:
        return edits.saved(pixels[37 : 37 + height, 101 : 101 + width])
    return edits.saved(np.asarray(Image.fromarray(pixels).resize((width, height), Image.Resampling.LANCZOS)))


class Trial:
    """One set of cameras, enrolled without any edit and then with each."""

    def __init__(
        self, cameras: Cameras, plain: Edit, model: str, work: Path, *, copies: bool = False
    ) -> None:
        self.cameras, self.plain, self.model, self.work, self.copies = cameras, plain, model, work, copies
        self.clean = self.enrolled(plain)
        self.named = {key for key, answer in self.answers(self.clean, plain) if answer.camera == key[0]}

    def enrolled(self, edit: Edit) -> Gallery:
        gallery = Gallery(tempfile.mkdtemp(dir=self.work), self.model)
        for name, shots in self.cameras.items():
            gallery.enroll(list(map(edit, shots.enrolled)), name, skip_bad=True)
        return gallery

    def answers(
        self, gallery: Gallery, edit: Edit, only: Container[Key] = ()
    ) -> Iterator[tuple[Key, Answer]]:
        """With every camera's score or, for `only` some of the photos, with the best."""
        top = 1 if only else len(self.cameras)
        shots = (((name, n), x) for name, one in self.cameras.items() for n, x in enumerate(one.asked))
        for number, (key, pixels) in enumerate(shots):
            if not only or key in only:
                pixels = copy_of(number + number // 2, edit(pixels)) if self.copies else edit(pixels)
                yield key, gallery.identify(pixels, top=top, aligned_only=not self.copies)

    def row(self, name: str, strength: float, edit: Edit) -> Counter[str]:
        gallery, counts = self.enrolled(edit), Counter(named=len(self.named))
        found = {
            "both": list(self.answers(gallery, edit)),
            "enrolled": list(self.answers(gallery, self.plain, self.named)),
            "photo": list(self.answers(self.clean, edit, self.named)),
        }
        for side, answers in found.items():
            counts[side] = sum(key in self.named and answer.camera == key[0] for key, answer in answers)
        kept = " | ".join(f"{counts[side]} of {len(self.named)}" for side in found)
        false, text = impostors([(key[0], answer) for key, answer in found["both"]])
        print(f"| {name} | {strength:g} | {text} | {kept} |", flush=True)
        return counts + false


def impostors(answers: Sequence[tuple[str, Answer]]) -> tuple[Counter[str], str]:
    """The count of false matches, and two cells of the table. Each answer comes with its true camera."""
    scores = [(x, one) for own, one in answers for x in one.scores if x.camera != own]
    false = [x for x, one in scores if x.false_accept < one.false_accept_rate]
    pairs = sum(one.cameras - 1 for _, one in answers)
    highest = max(false, key=lambda x: x.pce / x.threshold, default=None)
    worst = f"{highest.pce:,.0f}, {highest.threshold:.0f}" if highest else ""
    return Counter(false=len(false), pairs=pairs), f"{len(false)} of {pairs} | {worst}"


def one_scene(cameras: Cameras, name: str, develop: Edit, model: str, work: Path) -> Counter[str]:
    """Crops of each sensor's frames, against the other sensors' frames of the same scenes."""
    answers = []
    for own, shots in cameras.items():
        gallery = Gallery(tempfile.mkdtemp(dir=work), model)
        for other in cameras.keys() - {own}:
            gallery.enroll(list(map(develop, cameras[other].enrolled)), other)
        answers += [(own, gallery.identify(develop(x)[128:640, 128:640])) for x in shots.enrolled]
    counts, text = impostors(answers)
    counts["pairs"] += len(answers)  # No gallery had the photo's own camera.
    print(f"| {name} | | {counts['false']} of {counts['pairs']} | {text.split('| ')[1]} | | | |", flush=True)
    return counts


def drawn(model: str) -> Counter[str]:
    pairs = list(combinations(edits.drawings((768, 768)), 2))
    false = sum(compare(a, b, model, aligned_only=True).verdict == "match" for a, b in pairs)
    print(f"| drawn images | | {false} of {len(pairs)} | | | | |", flush=True)
    return Counter(false=false, pairs=len(pairs))


def rows(args: argparse.Namespace, work: Path) -> Iterator[Counter[str]]:
    """The counts of each row, once it is printed. Those of true matches need half of the photo to show."""

    def wanted(name: str) -> bool:
        return not args.only or any(word in name for word in args.only)

    cameras = phones(args.phones) if args.phones else jpeg_cameras(args.data)
    pictures = edits.pictures_in(args.data)
    trial = Trial(cameras, edits.saved, args.model, work, copies=args.copies)
    sizes = {x.shape[:2] for shots in cameras.values() for x in (*shots.enrolled, *shots.asked)}
    for name, (layer_of, strengths) in edits.edits(pictures).items():
        for strength in (strengths[1:2] if args.phones or args.copies else strengths) if wanted(name) else ():
            layers = {size: layer_of(size, strength) for size in sizes}
            counts = trial.row(name, strength, lambda x, of=layers: of[x.shape[:2]].over(x))
            is_visible = all(layer.visible > 0.49 for layer in layers.values())
            yield counts if is_visible else Counter(false=counts["false"], pairs=counts["pairs"])
    if args.phones or args.copies:
        return
    sensors = rig(args.data)
    if wanted("autofocus pixels"):
        trial = Trial(sensors, partial(with_focus_pixels, True, 1), args.model, work)
        for regular, how in ((True, "in a grid"), (False, "scattered")):
            for gain in (0.9, 0.7, 0.5):
                yield trial.row(f"autofocus pixels {how}", gain, partial(with_focus_pixels, regular, gain))
    if wanted("one scene"):
        yield one_scene(sensors, "one scene, as RAW", np.copy, args.model, work)
        yield one_scene(
            sensors, "one scene, as JPEG", lambda x: edits.saved(255 * exposed(x) ** 0.45), args.model, work
        )
    if wanted("drawn images"):
        yield drawn(args.model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--phones", type=Path)
    parser.add_argument("--only", nargs="+", default=[], help="the edits whose names hold one of these words")
    parser.add_argument("--model", default="default")
    parser.add_argument("--copies", action="store_true")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print(f"{HEAD}\n|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as work:
        total = sum(rows(args, Path(work)), Counter[str]())
    kept = ", ".join(f"{total[side] / max(total['named'], 1):.0%}" for side in ("both", "enrolled", "photo"))
    print(f"\n{total['false']} false matches in {total['pairs']:,} pairs.")
    print(f"Of {total['named']:,} true matches with half of the photo visible, kept: {kept}.")


if __name__ == "__main__":
    main()
