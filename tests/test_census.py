"""The tools for accelerators that can run without one."""

import pytest

from benchmarks.census.counting import Program, Work

PROGRAM = """
%update (all: f32[10,4], new: f32[1,4], at: s32[]) -> f32[10,4] {
  %all = f32[10,4]{1,0} parameter(0)
  %new = f32[1,4]{1,0} parameter(1)
  %at = s32[] parameter(2)
  ROOT %changed = f32[10,4]{1,0} dynamic-update-slice(%all, %new, %at, %at)
}

%body (carry: (s32[], f32[10,4])) -> (s32[], f32[10,4]) {
  %carry = (s32[], f32[10,4]{1,0}) parameter(0)
  %row = (f32[1,4]{1,0}, pred[3]{0}) exponential(%carry)
  ROOT %stored = f32[10,4]{1,0} fusion(%carry, %row, %carry), kind=kLoop, calls=%update
}

%test (carry: (s32[], f32[10,4])) -> pred[] {
  %limit = s32[] constant(10)
  ROOT %less = pred[] compare(%counter, %limit), direction=LT
}

%own (x: f32[10,4]) -> f32[10,4] {
  ROOT %loop = (s32[], f32[10,4]{1,0}) while(%x), condition=%test, body=%body
}

%same (x: f32[10,4]) -> f32[10,4] {
  ROOT %loop.1 = (s32[], f32[10,4]{1,0}) while(%x), condition=%test, body=%body, c={"known_trip_count":{"n":"3"}}
}

ENTRY %main (x: f32[10,4]) -> f32[10,4] {
  %begun = ((f32[8]), f32[8], u32[]) copy-start(%x)
  %copied = f32[8]{0} copy-done(%begun)
  ROOT %choice = f32[10,4]{1,0} conditional(%x, %x, %x), branch_computations={%own, %same}
}
"""


def test_the_census_counts_turns_branches_and_slices():
    each_turn = 16 + 3 + 16
    assert Program(PROGRAM).work(same_gaps=True) == Work(kernels=1 + 3 * 2, waits=1, written=32 + 3 * each_turn)
    assert Program(PROGRAM).work(same_gaps=False) == Work(kernels=1 + 10 * 2, waits=1, written=32 + 10 * each_turn)
    with pytest.raises(ValueError, match="not known"):
        Program(PROGRAM.replace("s32[] constant(10)", "s32[] add(%a, %b)")).work(same_gaps=False)
