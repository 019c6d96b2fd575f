"""What the TPU compiler makes of five of the paper's layers, plain and with columns folded into channels.

    python -m benchmarks.speed.tpu_layouts [--precision bfloat16]

It needs the tpu extra and no TPU, and runs nothing. Cycles are the compiler's estimates for one v5e chip.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from necf_jax.accelerators.hlo import totals
from necf_jax.accelerators.slices import slice_mesh
from necf_jax.kernels import tpu_layout
from necf_jax.ops.convolution import PASSES, conv_stack_xla

CHANNELS = (5, 64, 64, 64, 64, 4)
CROPS = 32


def gradients(stack: Callable[..., jax.Array]) -> Callable[..., object]:
    return jax.grad(lambda *arguments: (stack(*arguments) ** 2).sum(), (1, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precision", default="bfloat16", choices=PASSES)
    plain = partial(conv_stack_xla, precision=parser.parse_args().precision)
    folded = partial(tpu_layout.stack, plain)
    chip = SingleDeviceSharding(slice_mesh("v5e-8").devices[0])
    array = partial(jax.ShapeDtypeStruct, dtype=np.float32, sharding=chip)
    weights = [array((3, 3, *pair)) for pair in pairwise(CHANNELS)], [array((n,)) for n in CHANNELS[1:]]
    cases = [
        (f"{CROPS} crops' gradients, plain", gradients(plain), (CROPS, 128, 128), 1),
        *(
            (f"The same, folded, {n} at a time", gradients(folded), (n, 128, 128), CROPS // n)
            for n in (32, 16, 8)
        ),
        ("One photo's residual, plain", plain, (1, 1024, 1024), 1),
        ("The same, folded", folded, (1, 1024, 1024), 1),
    ]
    print("| Work | Mcycles | MB moved |\n|---|---|---|")
    for name, function, shape, times in cases:
        compiled = jax.jit(function).lower(array((*shape, CHANNELS[0])), *weights).compile()
        cost = totals(compiled.as_text() or "")
        print(f"| {name} | {times * cost.cycles / 1e6:.1f} | {times * cost.bytes / 1e6:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
