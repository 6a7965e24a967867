"""These functions build asset extensions for tests, as binary WebAssembly modules."""

from pathlib import Path

import pytest
from wasmtime import wat2wasm

ORDER_CAP = bytes(wat2wasm((Path(__file__).parents[2] / "examples/order_cap.wat").read_text()))
ACCEPT = "(i32.const 0)"
EXHAUSTED = "ran out of fuel or stack"


def named(cases):
    return [pytest.param(*case, id=name) for name, case in cases.items()]


def times(count, work=""):
    """Return code that does `work` this many times, counting in `$i`, and then accepts."""
    more = f"(i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 1))) (i32.const {count}))"
    return f"(loop $again {work} (br_if $again {more})) {ACCEPT}"


def module(body, more="", pages=1, address="(i32.const 2048)"):
    """Build a module whose `place_order`, also named `$judge`, has `body` as its code."""
    text = f"""(module {more}
      (memory (export "memory") {pages})
      (func (export "allocate") (param i32) (result i32) {address})
      (func $judge (export "place_order") (param $at i32) (param $length i32) (result i32)
        (local $i i32) {body}))"""
    return bytes(wat2wasm(text))


def refusing_only(request):
    """Build a module that refuses with code 1 only when it is given exactly this text."""
    escaped = request.replace('"', '\\"')
    compare = f"""
      (loop $next
        (if (i32.ne (i32.load8_u (local.get $i)) (i32.load8_u offset=2048 (local.get $i)))
          (then (return (i32.const 0))))
        (local.set $i (i32.add (local.get $i) (i32.const 1)))
        (br_if $next (i32.lt_u (local.get $i) (local.get $length))))
      (i32.eq (local.get $length) (i32.const {len(request)}))"""
    return module(compare, f'(data (i32.const 0) "{escaped}")')
