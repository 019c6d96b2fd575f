"""The failures that a caller can act on."""


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message names it, the cause and the remedy."""


class VerificationError(Exception):
    """A signature or proof does not verify, or a photo does not match the sensor that it must."""
