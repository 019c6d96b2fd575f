from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from compiled import collectives

from necf_jax.accelerators.hlo import Collective, totals
from necf_jax.runtime.flops import peak_flops

# As the TPU compiler writes one. Each turn of the loop reads a slice of 8×64 floats, stored as 8×128.
PROGRAM = """
%sliced (p0: f32[5,8,64], p1: s32[]) -> f32[1,8,64] {
  %p0 = f32[5,8,64]{2,1,0:T(8,128)} parameter(0)
  %p1 = s32[]{:T(128)S(6)} parameter(1)
  %part = f32[1,8,64]{2,1,0:T(8,128)} dynamic-slice(%p0, %p1, %p1, %p1), dynamic_slice_sizes={1,8,64}
  ROOT %negated = f32[1,8,64]{2,1,0:T(8,128)S(1)} negate(%part)
}

%body (state: (s32[], f32[5,8,64])) -> (s32[], f32[5,8,64]) {
  %state = (s32[]{:T(128)S(6)}, f32[5,8,64]{2,1,0:T(8,128)}) parameter(0)
  %i = s32[]{:T(128)S(6)} get-tuple-element(%state), index=0
  %x = f32[5,8,64]{2,1,0:T(8,128)} get-tuple-element(%state), index=1
  %y = f32[1,8,64]{2,1,0:T(8,128)S(1)} fusion(%x, %i), calls=%sliced, config={"estimated_cycles":"100"}
  %sum = f32[1,8,64]{2,1,0:T(8,128)S(1)} all-reduce(%y), to_apply=%add
  %z = f32[5,8,64]{2,1,0:T(8,128)} dynamic-update-slice(%x, %sum, %i, %i, %i)
  ROOT %next = (s32[]{:T(128)S(6)}, f32[5,8,64]{2,1,0:T(8,128)}) tuple(%i, %z)
}

%condition (state: (s32[], f32[5,8,64])) -> pred[] {
  %limit = s32[]{:T(128)} constant(5)
  ROOT %more = pred[]{:T(512)} compare(%i, %limit), direction=LT
}

%idle (a: f32[128]) -> f32[128] {
  ROOT %a = f32[128]{0:T(128)} parameter(0)
}

%busy (a: f32[128]) -> f32[128] {
  %a = f32[128]{0:T(128)} parameter(0)
  %start = (f32[128]{0:T(128)S(1)}, f32[128]{0:T(128)}, u32[]{:S(2)}) copy-start(%a)
  %near = f32[128]{0:T(128)S(1)} copy-done(%start)
  ROOT %b = f32[128]{0:T(128)} multiply(%near, %near), config={"estimated_cycles":"7"}
}

ENTRY %main (state: (s32[], f32[5,8,64]), which: s32[], a: f32[128]) -> f32[128] {
  %loop = (s32[], f32[5,8,64]{2,1,0:T(8,128)}) while(%state), condition=%condition, body=%body
  ROOT %chosen = f32[128]{0:T(128)} conditional(%which, %a, %a), branch_computations={%idle, %busy}
}
"""


def test_totals_follow_loops_and_branches_and_count_only_main_memory():
    found = totals(PROGRAM)
    assert found.bytes == 5 * 2 * (8 * 128 * 4) + 2 * (128 * 4)
    assert found.cycles == 5 * 100 + 7
    assert found.collectives == {Collective("all-reduce", "f32[1,8,64]", 2048): 5}


def test_totals_equal_xlas_own_count_once_for_each_turn_of_a_loop():
    def layer(x, w):
        return jnp.tanh(x @ w)

    x, w = jnp.zeros((64, 64)), jnp.zeros((64, 64))
    once = jax.jit(layer).lower(x, w).compile()
    assert totals(once.as_text()).bytes == once.cost_analysis()["bytes accessed"]
    looped = (
        jax.jit(lambda x, w: jax.lax.fori_loop(0, 100, lambda _, x: layer(x, w), x)).lower(x, w).compile()
    )
    assert totals(looped.as_text()).bytes == pytest.approx(100 * totals(once.as_text()).bytes, rel=0.02)


def test_a_librarys_kernel_moves_its_operands_and_result_but_not_its_workspace():
    text = """
ENTRY %main (a: f32[8,4], b: f32[4,2]) -> f32[8,2] {
  %a = f32[8,4]{1,0} parameter(0)
  %b = f32[4,2]{1,0:S(1)} parameter(1)
  %room = f32[99]{0} custom-call(), custom_call_target="AllocateBuffer"
  %c = (f32[8,2]{1,0}, s8[4096]{0}) custom-call(%a, %b), custom_call_target="__cublas$gemm"
  %d = (f32[8,4]{1,0}, u8[64]{0}) custom-call(%a, %b), custom_call_target="__cudnn$convForward"
  ROOT %e = f32[8,2]{1,0} get-tuple-element(%c), index=0
}"""
    assert totals(text).bytes == 4 * (32 + 8 + 16) + 4 * (32 + 8 + 32)


def test_collectives_are_read_from_a_compiled_programs_text():
    text = """
      %a = (f32[3,4]{1,0:T(8,128)}, bf16[5]{0}, f32[]) all-reduce(%x, %y, %z), channel_id=1, to_apply=%add
      %b = (s32[2]{0}, s32[16]{0}) all-gather-start(%i), dimensions={0}
      %c = s32[16]{0} all-gather-done(%b)
      %d = f32[3,4]{1,0} get-tuple-element(%all-reduce.1), index=0
    """
    assert collectives(text) == [
        Collective("all-gather", "s32[16]", 64),
        Collective("all-reduce", "f32[3,4]", 62),
    ]


def test_peaks_are_known_for_listed_chips_alone():
    assert peak_flops(SimpleNamespace(device_kind="TPU v5 lite"), "float32") == pytest.approx(197e12 / 6)
    assert peak_flops(SimpleNamespace(device_kind="NVIDIA A100-SXM4-80GB"), "tf32") == 156e12
    assert peak_flops(SimpleNamespace(device_kind="NVIDIA L400"), "tf32") is None
    assert peak_flops(jax.devices()[0], "float32") is None
