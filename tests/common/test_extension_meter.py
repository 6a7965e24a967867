"""The rewrite that counts an extension's stack and tolls, and must change nothing else."""

from bisect import bisect_left

import pytest
import wasmtime

from crossbook_common.extensions import sandbox
from crossbook_common.extensions import wasm_binary as wasm
from crossbook_common.extensions.sandbox import Extension, check_module
from tests.support.refusals import refusal
from tests.support.wasm import ACCEPT, EXHAUSTED, module, named, times

LESS = "(i32.sub (local.get 0) (i32.const 1))"
TYPE = "(type $t (func (param i32) (result i32)))"
TABLE = "(table 1 funcref) (elem (i32.const 0) $down)"


def descending(call, before="", after=""):
    """Return a module that recurses once for each byte of the request."""
    body = f"{before} (if (result i32) (local.get 0) (then {call}) (else {ACCEPT})) {after}"
    return module(
        "(call $down (local.get $length))", f"{TYPE} {TABLE} (func $down (type $t) {body})"
    )


def holding(count, kind):
    """Return a recursive module that keeps `count` operands across each call."""
    loads = "".join(f"({kind}.load (i32.const {n}))" for n in range(count))
    stores = f"(local.set 1) ({kind}.store (i32.const 0) (local.get 1))" * count
    return descending(f"(call $down {LESS})", f"(local {kind}) {loads}", f"drop {stores} {ACCEPT}")


def deepest(extension):
    def too_deep(depth):
        return extension.evaluate(bytes(depth)).objection == EXHAUSTED

    return bisect_left(range(60_000), True, key=too_deep) - 1


# A replay needs these depths never to change.
DEPTHS = {
    "call": (descending(f"(call $down {LESS})"), 5039),
    "through a table": (descending(f"(call_indirect (type $t) {LESS} (i32.const 0))"), 5039),
    "through a reference": (descending(f"(call_ref $t {LESS} (ref.func $down))"), 5039),
    "100 locals": (descending(f"(call $down {LESS})", f"(local {'i64 ' * 100})"), 578),
    "50 operands": (holding(50, "f64"), 568),
    "2,000 vectors": (holding(2000, "v128"), 15),
}


@pytest.mark.parametrize(("code", "depth"), named(DEPTHS))
def test_the_count_ends_a_recursion_before_the_native_stack_does(code, depth):
    extension = Extension(code)
    assert deepest(extension) == depth
    assert len(extension._compiled) == 1


@pytest.mark.parametrize(("code", "depth"), named(DEPTHS))
def test_a_processor_with_larger_frames_gives_the_same_verdicts(code, depth, monkeypatch):
    requests = [bytes(depth), bytes(depth + 1)]
    expected = list(map(Extension(code).evaluate, requests))
    monkeypatch.setattr(sandbox, "_NATIVE_STACK_BYTES", 4096)
    cramped = Extension(code)
    assert list(map(cramped.evaluate, requests)) == expected
    assert len(cramped._compiled) > 1


def test_format_1_is_not_counted():
    code, depth = DEPTHS["100 locals"]
    assert Extension(code, is_metered=False).evaluate(bytes(2 * depth)).objection == ""


def test_a_frame_larger_than_the_stack_never_runs():
    code = module(f"(local {'v128 ' * 40_000}) {ACCEPT}")
    assert Extension(code).evaluate(b"{}").objection == EXHAUSTED


def calling(body, result=""):
    table = "(table 1 funcref) (elem (i32.const 0) $n)"
    more = f"{table} (func $n) (func $f {result} (call $n) {body})"
    return more, "(call $f)" + " drop" * result.count("i32")


PAIR = "(result i32 i32)"
WIDE = f"(result {'i32 ' * 6}) {ACCEPT * 6}"
STEPS = {
    "falls off the end": calling(""),
    "returns": calling("(block (return))"),
    "branches out": calling("(block (br_if 1 (i32.const 1)))"),
    "branches out by table": calling("(block (br_table 0 1 (i32.const 1)))"),
    "returns two values": calling(f"(br 0 {ACCEPT} {ACCEPT})", PAIR),
    "tail call": calling("(return_call $n)"),
    "tail call through a table": calling("(return_call_indirect (i32.const 0))"),
    "wide block": calling(f"(block {WIDE}) (loop {WIDE}) return"),
    "calls the host": calling("(memory.copy (i32.const 0) (i32.const 8) (i32.const 4))"),
}


@pytest.mark.parametrize(("more", "step"), named(STEPS))
def test_a_module_has_the_same_fuel_as_without_the_meter(more, step):
    def fails(iterations, is_metered):
        code = module(times(iterations, step), more)
        return Extension(code, is_metered).evaluate(b"{}").objection != ""

    first_failure = bisect_left(range(150_000), True, key=lambda count: fails(count, False))
    # Unmetered fuel is checked only as an iteration begins, so the last one may overdraw.
    assert not fails(first_failure - 2, True)
    assert fails(first_failure, True)


def test_tail_calls_use_no_stack():
    code = descending(f"(return_call $down {LESS})")
    assert Extension(code).evaluate(bytes(60_000)).objection == ""


@pytest.mark.parametrize(
    "reach", ["(global.set 0 (i32.const 0))", "(call 2 (i32.const -99) (i64.const 0))"]
)
def test_a_module_cannot_name_the_counters(reach):
    with refusal("INVALID_INPUT", "does not load"):
        check_module(module(reach + ACCEPT))
    with pytest.raises(wasmtime.WasmtimeError):
        Extension(module(reach + ACCEPT))


WIDE_LOOP = f"""{ACCEPT * 1000} (loop $again (param {"i32 " * 1000})
  (local.set $i (i32.add (local.get $i) (i32.const 1)))
  (br_if $again (i32.lt_u (local.get $i) (i32.const 20000))) return) {ACCEPT}"""
TOLLED = {
    "large frames": (module(times(20_000, "(call $f)"), f"(func $f (local {'i64 ' * 5000}))"),),
    "wide branches": (module(WIDE_LOOP),),
    "calls to the host": (module(times(3000, f"{ACCEPT} {'memory.grow ' * 100} drop"), pages=64),),
}


@pytest.mark.parametrize(("code",), named(TOLLED))
def test_work_that_fuel_does_not_show_is_bounded_and_charged(code):
    assert Extension(code, is_metered=False).evaluate(b"{}").objection != EXHAUSTED
    verdict = Extension(code).evaluate(b"{}")
    assert verdict.objection == EXHAUSTED
    assert 25_000 < verdict.work < 100_000


def test_every_instruction_that_wasmtime_accepts_is_read_at_its_length():
    template = wasm.Module(
        bytes(
            wasmtime.wat2wasm(
                """(module (memory 1) (table 1 funcref) (global (mut i32) (i32.const 0))
                     (elem func 0) (data "") (func (data.drop 0)))"""
            )
        )
    )

    def valid(instructions):
        # After `unreachable` an instruction finds whatever operands it wants. One that is short
        # of an immediate takes it from the blocks that follow, and unbalances them.
        body = b"\1\1\x7f\0" + instructions + b"\x02\x40" * 10 + b"\x0b" * 10 + b"\0\x0b"
        template.sections[wasm.Section.CODE] = wasm.vector([wasm.sized(body)])
        try:
            wasmtime.Module.validate(sandbox._unmetered_engine(), template.encoded())
        except wasmtime.WasmtimeError:
            return False
        return True

    opcodes = [bytes([byte]) for byte in range(0xFB)]
    opcodes += [
        bytes([prefix]) + wasm.number(n) for prefix in range(0xFB, 0xFF) for n in range(300)
    ]
    candidates = [[opcode + bytes(count) for count in range(17)] for opcode in opcodes]
    accepted = [found for tries in candidates if (found := next(filter(valid, tries), None))]
    assert len(accepted) > 400
    for encoded in accepted:
        assert wasm.BinaryReader(encoded + bytes(20)).instruction().encoded == encoded
