"""Ways to damage a file. Each takes a `random.Random` and bytes, and gives bytes."""

import io
import json
import math
import struct
import zipfile

EDGES = (0, 1, 2, 3, 7, 8, 16, 127, 128, 255, 256, 4095, 32767, 65535, 65536, 2**24, 2**31, 2**32 - 1)
NUMBERS = (-1, 0, 1, 3, 2**31, 10**30, 0.5, math.nan, math.inf)
VALUES = (*NUMBERS, None, True, "", "x", "../x", "\0", [], [[]], [0, 0], {})
WORDS = (*b'" , \\ ; \0 \xff\xfe ../ ~x ( -1 \xe9'.split(b" "), b"\n", b"\r", b"9" * 30, b"x" * 300)
# Every tag that the reader looks at, so that a file may also gain one.
TAGS = (
    254, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 281, 284, 317, 320, 322, 323, 324, 325, 330,
    338, 339, 32997, 33421, 33422, 34665, 50706, 50707, 50710, 50711, 50712, 50713, 50714, 50715, 50716,
    50717, 50829, 50974, 50975, 51008, 51009, 51089, 52547,
)  # fmt: skip


def of_bytes(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 5))):
        # Headers and trailers hold most of the structure.
        at = rng.randrange(min(len(data), rng.choice((64, 512, len(data)))) or 1)
        at = max(0, len(data) - 1 - at) if rng.random() < 0.15 else at
        width = rng.choice((1, 2, 4))
        match rng.randrange(7):
            case 0 | 1:
                data[at : at + 1] = bytes(value ^ 1 << rng.randrange(8) for value in data[at : at + 1])
            case 2 | 3:
                data[at : at + width] = (rng.choice(EDGES) % 256**width).to_bytes(
                    width, rng.choice(("big", "little"))
                )
            case 4:
                data[at:at] = rng.choice((*WORDS, data[at : at + 40]))
            case 5:
                del data[at : at + rng.choice((1, 16, len(data)))]
            case 6:
                data[at : at + 64] = bytes(len(data[at : at + 64]))
    return bytes(data)


def of_tiff(rng, data):
    """One field of some tags in the first directory of a little-endian file, or what a tag points to."""
    if rng.random() < 0.2:
        return of_bytes(rng, data)
    data, (first,) = bytearray(data), struct.unpack_from("<I", data, 4)
    for _ in range(rng.choice((1, 1, 2, 3))):
        entry = first + 2 + 12 * rng.randrange(data[first])
        (target,), kind = struct.unpack_from("<I", data, entry + 8), rng.randrange(5)
        if kind == 0:
            struct.pack_into("<H", data, entry, rng.choice(TAGS))
        elif kind == 1:
            struct.pack_into("<H", data, entry + 2, rng.randrange(19))
        elif kind == 4 and first + 200 < target < len(data) - 64:
            struct.pack_into(
                rng.choice(("<I", ">I")), data, target + 4 * rng.randrange(15), rng.choice(EDGES)
            )
        else:
            struct.pack_into("<I", data, entry + (4 if kind == 2 else 8), rng.choice((*EDGES, first)))
    return bytes(data)


def of_pth(rng, data):
    """Mostly its pickle, in an archive that is sound."""
    if rng.random() < 0.2:
        return of_bytes(rng, data)
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            new.writestr(name, of_bytes(rng, old.read(name)) if name.endswith(".pkl") else old.read(name))
    return result.getvalue()


def scramble(rng, node):
    """Replace or remove one value, at any depth of a JSON document."""
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.75:
        scramble(rng, node[key])
    elif rng.random() < 0.85:
        node[key] = rng.choice(VALUES)
    else:
        del node[key]


def of_record(format):
    """Mostly one field, under a checksum that is right again, so that the checks behind it are reached."""

    def mutate(rng, data):
        if rng.random() < 0.2:
            return of_bytes(rng, data)
        fields = format.fields(json.loads(data), "")
        scramble(rng, fields)
        return json.dumps(format.record(fields)).encode()

    return mutate


def of_metadata(key, mutate, seal=lambda text: {}):
    """The record in the header of a safetensors file."""

    def whole(rng, data):
        if rng.random() < 0.3:
            return of_bytes(rng, data)
        end = 8 + int.from_bytes(data[:8], "little")
        header = json.loads(data[8:end])
        text = mutate(rng, header["__metadata__"][key].encode()).decode(errors="replace")
        header["__metadata__"] |= {key: text, **seal(text)}
        encoded = json.dumps(header).encode()
        return len(encoded).to_bytes(8, "little") + encoded + data[end:]

    return whole
