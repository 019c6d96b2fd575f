"""The failures that a caller can act on, and how they show a name."""

import re

# Control characters, those that reorder or break a line, and the bytes of a name that is not UTF-8.
UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class _Printable(Exception):
    def __str__(self) -> str:
        """A traceback shows this, with whatever names it holds."""
        return "\n".join(map(printable, super().__str__().split("\n")))


class InputError(_Printable, ValueError):
    """A file, argument or setting cannot be used. The message names it, the cause and the remedy."""


class VerificationError(_Printable):
    """A signature or proof does not verify, or a photo does not match the sensor that it must."""


def printable(text: str) -> str:
    r"""The text on one line, with an escape such as \x1b for each character that a terminal would act on."""

    def escaped(found: re.Match[str]) -> str:
        code = ord(found[0])
        return f"\\x{code % 256:02x}" if code < 256 or 0xDC80 <= code <= 0xDCFF else f"\\u{code:04x}"

    return UNPRINTABLE.sub(escaped, text)
