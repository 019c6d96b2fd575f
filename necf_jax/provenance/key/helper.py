"""A key folder: the helper data from which a camera's photo rebuilds the signing key, and the public key."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from necf_jax.errors import InputError
from necf_jax.provenance.fields import fields_digest, one_of, sealed_format, whole
from necf_jax.provenance.key.signatures import ORDERS, PublicKey, SigningKey, read_public_key
from necf_jax.provenance.key.sketch import Sketch, parse_sketch
from necf_jax.provenance.key.spectrum import BANDS, Vector, band_sizes
from necf_jax.provenance.window import Window, parse_window
from necf_jax.storage import atomic_write

KEY, PUBLIC_KEY = sealed_format("key", "key.json", private=True), "public.pem"


@dataclass(frozen=True)
class Helper:
    algorithm: str
    extractor: dict[str, Any]
    window: Window
    bands: tuple[int, ...]
    sketch: Sketch
    withheld: tuple[str, ...] = ()
    """The digests of photos that should not be signed. They have no part in the key."""

    def record(self) -> dict[str, Any]:
        return {
            "algorithm": self.algorithm,
            "extractor": self.extractor,
            "window": self.window.record(),
            "bands": list(self.bands),
            "sketch": self.sketch.record(),
        }

    def signing_key(self, secret: bytes) -> SigningKey:
        """Derive the key from the secret and all the helper data, so that altered data gives another key."""
        return SigningKey(self.algorithm, secret, bytes.fromhex(fields_digest(self.record())))

    def recover(self, vector: Vector, public: PublicKey) -> tuple[SigningKey, float] | None:
        """The key behind `public` and the correlation that unlocked it, if `vector` is near enough."""
        for secret in self.sketch.candidates(vector):
            key = self.signing_key(secret)
            if key.public == public:
                return key, self.sketch.correlation(vector, secret)
        return None


def write_key(folder: Path, helper: Helper, public: PublicKey) -> None:
    KEY.write(folder, {**helper.record(), "public_key": public.point.hex(), "withheld": helper.withheld})
    with atomic_write(folder / PUBLIC_KEY) as file:
        file.write(public.pem())


def read_key(folder: Path) -> tuple[Helper, PublicKey]:
    with KEY.reading(folder) as fields:
        window = parse_window(fields["window"])
        bands = tuple(whole(band, 0, BANDS - 1) for band in fields["bands"])
        if len(set(bands)) != len(bands):
            raise ValueError("it lists a band twice")
        sizes = band_sizes(window.half_shape)
        sketch = parse_sketch(fields["sketch"], sum(sizes[band] for band in bands))
        algorithm, withheld = one_of(fields["algorithm"], ORDERS), tuple(fields.get("withheld", ()))
        helper = Helper(algorithm, dict(fields["extractor"]), window, bands, sketch, withheld)
        public = PublicKey(helper.algorithm, bytes.fromhex(fields["public_key"]))
    if read_public_key(folder / PUBLIC_KEY) != public:
        raise InputError(
            f"{folder / PUBLIC_KEY}: belongs to another key than {KEY.name}. Restore it from a copy."
        )
    return helper, public
