"""The sandbox that an asset's extension runs in."""

import gc
from contextlib import suppress
from random import Random

import psutil
import pytest
import wasmtime
from wasmtime import wat2wasm

from crossbook_common.extensions.sandbox import MAX_MODULE_BYTES, Extension, check_module
from crossbook_common.values.errors import Refusal
from tests.support.refusals import refusal
from tests.support.wasm import ACCEPT, EXHAUSTED, ORDER_CAP, module, named, times

in_both_formats = pytest.mark.parametrize("is_metered", [True, False], ids=["metered", "format 1"])

MEMORY = '(memory (export "memory") 1)'
UPLOADS = {
    "text": (b"(module)", "compile WAT text first"),
    "cut short": (ORDER_CAP[:40], "does not load"),
    "too large": (ORDER_CAP + bytes(MAX_MODULE_BYTES), "the most is 262144"),
    "import": (module(ACCEPT, '(import "env" "now" (func))'), "may have none"),
    "no memory": (wat2wasm("(module)"), 'as "memory"'),
    "no function": (wat2wasm(f"(module {MEMORY})"), "allocate(i32) -> i32"),
    "wrong type": (wat2wasm(f'(module {MEMORY} (func (export "allocate")))'), "allocate(i32)"),
    "vector type": (
        wat2wasm(f'(module {MEMORY} (func (export "allocate") (param v128)))'),
        "allocate(i32)",
    ),
    "component": (b"\0asm\x0d\0\1\0", "does not load"),
    "data past its memory": (module(ACCEPT, '(data (i32.const 65536) "a")'), "does not load"),
    "many loops": (module("(loop)" * 20_000 + ACCEPT), "too slow to compile"),
    "many functions": (module(ACCEPT, "(func)" * 50_000), "too slow to compile"),
    "many locals and branches": (
        module(f"(local {'i64 ' * 20_000}) {'(block (br_if 0 (local.get $i)))' * 500} {ACCEPT}"),
        "too slow to compile",
    ),
    "large memory": (module(ACCEPT, pages=65), "does not load"),
    "large table": (module(ACCEPT, "(table 10001 funcref)"), "does not load"),
    "shared memory": (module(ACCEPT, pages="1 1 shared"), "does not load"),
    "endless start": (module(ACCEPT, "(func $s (loop $l (br $l))) (start $s)"), "does not load"),
}


@pytest.mark.parametrize(("code", "advice"), named(UPLOADS))
def test_a_module_that_could_give_no_verdict_is_refused_at_upload(code, advice):
    with refusal("INVALID_INPUT", advice):
        check_module(bytes(code))


def grows(pages):
    return f"(i32.lt_s (memory.grow (i32.const {pages})) (i32.const 0))"


COUNTER = "(global $calls (mut i32) (i32.const 0))"
FILL = "(memory.fill (i32.const 0) (i32.const 1) (i32.const 65536))"
VERDICTS = {
    "agrees": (module(ACCEPT), ""),
    "refuses": (module("(i32.const -3)"), "refused the order with code -3"),
    "trap": (module("(i32.div_u (i32.const 1) (i32.const 0))"), "trapped"),
    "reads past its memory": (module("(i32.load (i32.const 65536))"), "trapped"),
    "recursion": (module("(call $judge (local.get $at) (local.get $length))"), EXHAUSTED),
    # Each iteration has seven instructions. A replay needs these two verdicts never to change.
    "just within its fuel": (module(times(142_800)), ""),
    "just past its fuel": (module(times(142_900)), EXHAUSTED),
    "bulk work pays by the byte": (module(times(1000, FILL)), EXHAUSTED),
    "grows to 4 MiB": (module(grows(63)), ""),
    "cannot grow further": (module(grows(64)), "refused the order with code 1"),
    "last address": (module(ACCEPT, address="(i32.const 65534)"), ""),
    "late address": (
        module(ACCEPT, address="(i32.const 65535)"),
        "gave an address outside its memory",
    ),
    "negative address": (
        module(ACCEPT, address="(i32.const -2)"),
        "gave an address outside its memory",
    ),
    "allocate traps": (module(ACCEPT, address="unreachable"), "trapped"),
    "starts first": (
        module(
            "(global.get $calls)",
            f"{COUNTER} (func $s (global.set $calls (i32.const 7))) (start $s)",
        ),
        "refused the order with code 7",
    ),
    "exports the meter's names": (
        module(ACCEPT, '(func (export "start") (export "stack") (export "meter") unreachable)'),
        "",
    ),
    "refers to an export": (
        module("(ref.is_null (ref.func $f))", '(func $f (export "other"))'),
        "",
    ),
    "fresh globals": (module("(global.get $calls) (global.set $calls (i32.const 1))", COUNTER), ""),
    "fresh memory": (module(f"(i32.load (i32.const 0)) {FILL}"), ""),
}


@in_both_formats
@pytest.mark.parametrize(("code", "objection"), named(VERDICTS))
def test_a_module_gives_the_same_verdict_every_time(code, objection, is_metered):
    check_module(code)
    extension = Extension(code, is_metered)
    first = Extension(code, is_metered).evaluate(b"{}")
    assert first.objection == objection
    assert [extension.evaluate(b"{}") for _ in range(3)] == [first] * 3


def test_a_damaged_module_is_refused_or_gives_a_verdict():
    random, verdicts = Random(1), set()
    for _ in range(300):
        code = bytearray(ORDER_CAP)
        code[random.randrange(8, len(code))] = random.randrange(256)
        try:
            check_module(bytes(code))
        except Refusal:
            continue
        request = b'{"id":"1","quantity":"12"}'
        objection = Extension(bytes(code)).evaluate(request).objection
        assert Extension(bytes(code), is_metered=False).evaluate(request).objection == objection
        verdicts.add(objection)
    assert {"", "trapped"} <= verdicts


TOUCH = times(1024, "(i32.store (i32.shl (local.get $i) (i32.const 12)) (i32.const 1))")


def touching(then, more="", address="(i32.const 0)"):
    """Return a module that makes all 4 MiB resident as it starts."""
    start = f"(func $start (local $i i32) {TOUCH} drop {more}) (start $start)"
    return module(then, start, pages=64, address=address)


ENDINGS = {
    "agrees": (touching(ACCEPT),),
    "refuses": (touching("(i32.const 1)"),),
    "traps": (touching("unreachable"),),
    "runs out of fuel": (touching(times(1_000_000)),),
    "recurses": (touching("(call $judge (i32.const 0) (i32.const 0))"),),
    "traps as it starts": (touching(ACCEPT, more="unreachable"),),
    "bad address": (touching(ACCEPT, address="(i32.const -1)"),),
}


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


def alive():
    return sum(type(found) in (wasmtime.Store, wasmtime.Trap) for found in gc.get_objects())


@in_both_formats
@pytest.mark.parametrize(("code",), named(ENDINGS))
def test_an_instance_is_freed_without_the_collector(code, is_metered, no_collector):
    extension = Extension(code, is_metered)
    extension.evaluate(b"{}")
    objects, resident = alive(), psutil.Process().memory_info().rss
    for _ in range(10):
        extension.evaluate(b"{}")
    assert psutil.Process().memory_info().rss - resident < 4 * 2**20
    assert alive() == objects


@pytest.mark.parametrize(("code",), named(ENDINGS))
def test_a_check_leaves_no_instance(code, no_collector):
    objects = alive()
    with suppress(Refusal):
        check_module(code)
    assert alive() == objects


def test_a_module_is_compiled_once_and_holds_no_descriptor(monkeypatch):
    descriptors = psutil.Process().num_fds()
    extensions = [Extension(module(ACCEPT, f'(data (i32.const 0) "{n}")')) for n in range(300)]
    monkeypatch.delattr(wasmtime, "Module")
    assert {extension.evaluate(b"{}").objection for extension in extensions} == {""}
    assert psutil.Process().num_fds() <= descriptors


# The work is in microseconds. A replay needs these figures never to change.
WORK = {
    "next to nothing": (module(ACCEPT), 415),
    "all its fuel": (module(times(142_800)), 8412),
    "all its memory": (module(ACCEPT, pages=64), 4544),
    "memory that it grew": (module(grows(63)), 4545),
    "data": (module(ACCEPT, f'(data (i32.const 0) "{"a" * 50_000}")'), 815),
    "calls to the host": (module(times(10_000, "(drop (memory.grow (i32.const 0)))")), 2335),
    "a panic": (module("unreachable"), 415),
    "a trap that loses count of the fuel": (module("(i32.load (i32.const -1))"), 10415),
}


@pytest.mark.parametrize(("code", "work"), named(WORK))
def test_a_verdict_is_priced_by_what_the_module_used(code, work):
    assert Extension(code).evaluate(b"{}").work == work


def test_a_type_that_is_valid_but_no_plain_function_type_is_refused():
    plain = module(ACCEPT)
    # The type section: its id, its size and its count. `4f 00` makes the first type `sub final`.
    subtype = plain[:9] + bytes([plain[9] + 2, plain[10]]) + b"\x4f\x00" + plain[11:]

    with pytest.raises(Refusal, match="does not load"):
        check_module(subtype)
