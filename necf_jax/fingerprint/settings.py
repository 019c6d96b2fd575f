"""The choices, other than the model, that decide a photo's fingerprint."""

from dataclasses import dataclass

from necf_jax.errors import InputError

_CHOICES = {
    "half": (None, "private", "public"),
    "split": ("pairs", "rows"),
    "postprocess": (True, False),
    "precision": ("float32", "tf32", "bfloat16"),
    "preset": (None, "photonecf"),
}


@dataclass(frozen=True)
class Settings:
    """See `Extractor`. Fingerprints are comparable only if these are equal."""

    crop: int | None = None
    half: str | None = None
    split: str = "pairs"
    postprocess: bool = True
    precision: str = "float32"
    preset: str | None = None

    def __post_init__(self) -> None:
        if self.crop is not None and (type(self.crop) is not int or self.crop < 1):
            raise InputError(f"a crop of {self.crop!r} is not possible. Give a side in pixels, or none.")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} {value!r} is unknown. Choose from {', '.join(map(repr, choices))}.")
