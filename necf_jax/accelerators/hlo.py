"""What the text of a compiled program says about its cost on one device.

XLA's own totals take a loop's body once. Here every operation counts as often as it runs.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

_COLLECTIVE = re.compile(r"(all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-done)?")
_ARRAY = re.compile(r"\b(?P<type>pred|[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)\](?:\{(?P<layout>[^}]*)\})?")
_ON_CHIP = re.compile(r"T\(.*S\(")
_NAME = re.compile(r"%([^\s,]+)")
_COMPUTATION = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{$")
_OPERATION = re.compile(
    r"\s*(?:ROOT )?%(?P<name>\S+) = (?P<result>.*?) (?P<kind>[a-z][a-z\d-]*)"
    r"\((?P<arguments>[^)]*)\)(?P<rest>.*)"
)
# These name, or wait for, arrays that another operation moves.
_FREE = {
    "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all",
    "partition-id", "replica-id",
}  # fmt: skip
# The custom calls that are kernels: cuDNN's, cuBLAS's, CUB's and Pallas's. The others mark or allocate.
_KERNEL = r'custom_call_target="(__cu|__gpu|mosaic_gpu|tpu_custom_call)'
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}


@dataclass(frozen=True)
class Collective:
    kind: str
    result: str  # Its largest array, such as f32[2048,2048].
    bytes: int  # Of all its results, on one device.


@dataclass(frozen=True)
class Totals:
    bytes: int  # Read from and written to the device's main memory.
    cycles: int  # The TPU compiler's estimates, one operation after another. It gives none for collectives.
    collectives: Counter[Collective]  # With how often each runs.


@dataclass(frozen=True)
class _Operation:
    name: str
    result: str
    kind: str
    arguments: str
    rest: str

    @property
    def operands(self) -> list[str]:
        return _NAME.findall(self.arguments)

    def attribute(self, pattern: str) -> str:
        found = re.search(pattern, self.rest)
        return found[1] if found else ""

    def callee(self, key: str) -> str:
        return self.attribute(rf"\b{key}=%([^\s,]+)")


_Computation = dict[str, _Operation]


def totals(hlo: str) -> Totals:
    """Add up one run's costs. The longest branch counts, and a loop of unknown length counts once."""
    program = _Program(hlo)
    moved = cycles = 0
    exchanges: dict[object, tuple[Collective, int]] = {}
    for operation, computation, times in program.run(program.entry, 1):
        moved += times * program.traffic(operation, computation)
        cycles += times * int(operation.attribute(r'"estimated_cycles":"(\d+)"') or 0)
        for inner in program.inside(operation):
            if collective := _collective(inner):
                # One that overlaps with computation is repeated in each fusion that it overlaps with.
                chain = inner.attribute(r'chain_id="?(\d+)')
                exchanges[(chain, collective) if chain else inner.name] = collective, times
    counts: Counter[Collective] = Counter()
    for collective, times in exchanges.values():
        counts[collective] += times
    return Totals(moved, cycles, counts)


class _Program:
    def __init__(self, hlo: str) -> None:
        self.computations: dict[str, _Computation] = {}
        current: _Computation = {}
        for line in hlo.splitlines():
            if header := _COMPUTATION.match(line):
                current = self.computations[header["name"]] = {}
                if header["entry"]:
                    self.entry = header["name"]
            elif operation := _operation(line):
                current[operation.name] = operation

    def run(self, name: str, times: int) -> Iterator[tuple[_Operation, _Computation, int]]:
        """Each operation outside fusions, with its computation and how often it runs."""
        for operation in self.computations[name].values():
            if operation.kind == "while":
                yield from self.run(operation.callee("body"), times * self._trips(operation))
            elif operation.kind == "conditional":
                listed = operation.attribute(r"(branch_computations=\{[^}]*|true_computation=\S+ \S+)")
                yield from max((list(self.run(b, times)) for b in _NAME.findall(listed)), key=len)
            elif operation.kind == "call":
                yield from self.run(operation.callee("to_apply"), times)
            else:
                yield operation, self.computations[name], times

    def inside(self, operation: _Operation) -> Iterator[_Operation]:
        yield operation
        for inner in self.computations.get(operation.callee("calls"), {}).values():
            yield from self.inside(inner)

    def _trips(self, loop: _Operation) -> int:
        """JAX's loops count from 0 up to a constant."""
        if known := loop.attribute(r'"known_trip_count":\{"n":"(\d+)"'):
            return int(known)
        condition = self.computations[loop.callee("condition")].values()
        limits = [one.arguments for one in condition if one.kind == "constant"]
        return int(limits[0]) if len(limits) == 1 and limits[0].isdecimal() else 1

    def traffic(self, operation: _Operation, computation: _Computation) -> int:
        """The bytes that an operation moves: each operand and result once, or the part that it slices."""
        if operation.kind in _FREE or operation.kind.endswith("-start"):
            return 0
        if operation.kind == "custom-call" and not operation.attribute(_KERNEL):
            return 0
        if operation.kind.endswith("-done"):  # A copy in the background, often to or from on-chip memory.
            source = computation[computation[operation.operands[0]].operands[0]]
            return _size(operation.result) * (_in_memory(source.result) + _in_memory(operation.result))
        held = (name for name in set(operation.operands) if _in_memory(computation[name].result))
        return sum(self._read(name, [operation], computation) for name in held) + self._written(
            operation, computation
        )

    def _read(self, name: str, users: list[_Operation], computation: _Computation) -> int:
        whole, total = _size(computation[name].result), 0
        for user, place in ((u, i) for u in users for i, one in enumerate(u.operands) if one == name):
            if user.kind == "fusion":
                inner = self.computations[user.callee("calls")]
                parameter = next(
                    p for p in inner.values() if (p.kind, p.arguments) == ("parameter", str(place))
                )
                total += self._read(parameter.name, list(inner.values()), inner)
            elif user.kind == "bitcast":
                total += self._read(user.name, list(computation.values()), computation) or whole
            elif place == 0 and user.kind in _PARTIAL_READS:
                total += _size(user.result)
            elif place or user.kind != "dynamic-update-slice":
                total += whole
        return min(total, whole)

    def _written(self, operation: _Operation, computation: _Computation) -> int:
        if operation.kind == "fusion" and _in_memory(operation.result):
            inner = self.computations[operation.callee("calls")]
            return self._written(next(reversed(inner.values())), inner)
        if operation.kind == "tuple":
            return sum(self._written(computation[name], computation) for name in operation.operands)
        if operation.kind == "dynamic-update-slice" and _in_memory(operation.result):
            return _size(computation[operation.operands[1]].result)
        arrays = list(_ARRAY.finditer(operation.result))
        if operation.kind == "custom-call" and len(arrays) > 1 and arrays[-1]["type"] in ("u8", "s8"):
            arrays.pop()  # The library's workspace.
        return sum(_padded_bytes(array) for array in arrays if _in_memory(array[0]))


def _operation(line: str) -> _Operation | None:
    match = _OPERATION.match(line)
    return _Operation(*match.groups()) if match else None


def _collective(operation: _Operation) -> Collective | None:
    if not (kind := _COLLECTIVE.fullmatch(operation.kind)):
        return None
    arrays = [(_bytes(a, _shape(a)), f"{a['type']}[{a['shape']}]") for a in _ARRAY.finditer(operation.result)]
    return Collective(kind[1], max(arrays)[1], sum(size for size, _ in arrays))


def _in_memory(result: str) -> bool:
    """A tiled layout with S(n) is in a TPU's on-chip memory. A GPU's S(n) is in its main memory."""
    return any(not _ON_CHIP.search(array["layout"] or "") for array in _ARRAY.finditer(result))


def _size(result: str) -> int:
    return sum(map(_padded_bytes, _ARRAY.finditer(result)))


def _padded_bytes(array: re.Match[str]) -> int:
    """A TPU stores whole tiles: in {1,0:T(8,128)}, 64 columns take the room of 128."""
    shape = _shape(array)
    if tiled := re.match(r"([\d,]+):T\(([\d,]+)\)", array["layout"] or ""):
        for axis, tile in zip(tiled[1].split(","), reversed(tiled[2].split(",")), strict=False):
            shape[int(axis)] += -shape[int(axis)] % int(tile)
    return _bytes(array, shape)


def _shape(array: re.Match[str]) -> list[int]:
    return [int(size) for size in array["shape"].split(",") if size]


def _bytes(array: re.Match[str], shape: list[int]) -> int:
    return math.prod(shape) * int(array["bits"] or 8) // 8
