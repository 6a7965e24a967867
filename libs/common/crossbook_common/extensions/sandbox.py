"""Runs an asset's WebAssembly extension. The calling convention is in docs/extensions.md.

A verdict depends on the module and the request alone: there are no imports, each call has a
fresh instance, the stack is counted, and every feature whose result varies by machine is off.
"""

from ctypes import byref, create_string_buffer
from functools import cache
from typing import Final, NamedTuple, TypeVar

import wasmtime
from wasmtime import TrapCode, _ffi
from wasmtime._extern import wrap_extern

from crossbook_common.extensions import metering as meter
from crossbook_common.extensions import wasm_binary as wasm
from crossbook_common.values.errors import Refusal, invalid

_Export = TypeVar("_Export")

MAX_MODULE_BYTES: Final = 256 * 1024
_MAX_COMPILE_MICROSECONDS: Final = 5_000_000
# These bounds decide verdicts, so they are part of the stored format.
FUEL: Final = 1_000_000
MEMORY_BYTES: Final = 4 * 1024 * 1024
_TABLE_ELEMENTS: Final = 10_000
_UNMETERED_STACK_BYTES: Final = 256 * 1024
# This extra fuel covers the meter's own, so that few orders need a second run.
_SPARE_FUEL: Final = FUEL // 4
# This is more than filling any memory and table can burn. Setup is charged by size, not as fuel.
_SETUP_FUEL: Final = 100 * FUEL

# These worst-case costs are in nanoseconds. A replay must charge the same, so they never change.
_RUN_NS: Final = 350_000
_FUEL_NS: Final = 8
_ADDED_FUEL_NS: Final = 1
_UNMETERED_FUEL_NS: Final = 60
_SETUP_BYTE_NS: Final = 8
_MEMORY_BYTE_NS: Final = 1

# The native stack is larger than the counted one, and smaller than any thread's.
_NATIVE_STACK_BYTES: Final = meter.STACK_BYTES * 3 // 2
# A module must export these functions, each with this many i32 parameters and one i32 result.
_FUNCTIONS: Final = {"allocate": 1, "place_order": 2}
_EXPORTS: Final = ("memory", *_FUNCTIONS)
_EXHAUSTED: Final = "ran out of fuel or stack"
_TRAPPED: Final = "trapped"


class ExtensionVerdict(NamedTuple):
    # This says why the module refuses the order, and is empty if it accepts.
    objection: str
    # The work is estimated in microseconds, and is a pure function of the module and the request.
    work: int


class _Execution(NamedTuple):
    objection: str
    trap: TrapCode | None
    fuel_left: int
    memory_bytes: int
    usage: meter.MeterUsage


def _config(stack_bytes: int) -> wasmtime.Config:
    config = wasmtime.Config()
    config.consume_fuel = True
    config.cranelift_nan_canonicalization = True
    config.max_wasm_stack = stack_bytes
    config.parallel_compilation = False
    config.wasm_threads = False
    config.wasm_relaxed_simd = False
    config.wasm_memory64 = False
    config.wasm_multi_memory = False
    config.wasm_gc = False
    config.wasm_exceptions = False
    return config


@cache
def _unmetered_engine() -> wasmtime.Engine:
    return wasmtime.Engine(_config(_UNMETERED_STACK_BYTES))


@cache
def _engine(stack_bytes: int, interpreted: bool = False) -> wasmtime.Engine:
    config = _config(stack_bytes)
    # The optimiser moves work to where no fuel pays for it, and keeps values that no frame counts.
    config.cranelift_opt_level = "none"
    # An image of the memory would hold a file descriptor for each module.
    config.memory_init_cow = False
    if interpreted:
        config.target = "pulley64"
        # The async stack is unused, but wasmtime insists that it be no smaller than the stack.
        _ffi.wasmtime_config_async_stack_size_set(config.ptr(), stack_bytes)
    return wasmtime.Engine(config)


class Extension:
    """A module that passed `check_module`, compiled once.

    Unless it `is_metered`, it runs as the replay of an older format needs: with no count of its
    stack, and as deep as the processor's frames allow.
    """

    def __init__(self, code: bytes, is_metered: bool = True) -> None:
        self._is_metered: Final = is_metered
        self._setup_bytes = len(code)
        if is_metered:
            # An invalid module could name the counters.
            wasmtime.Module.validate(_engine(_NATIVE_STACK_BYTES), code)
            code, self._setup_bytes, _ = meter.metered(code, _EXPORTS)
        engine = _engine(_NATIVE_STACK_BYTES) if is_metered else _unmetered_engine()
        self._code: Final = code
        self._compiled: Final = {engine: wasmtime.Module(engine, code)}

    def evaluate(self, request: bytes) -> ExtensionVerdict:
        if self._is_metered:
            return self._evaluate_metered(request)
        run = self._run(_unmetered_engine(), request, FUEL)
        work = self._nanoseconds(run, FUEL, _UNMETERED_FUEL_NS)
        return ExtensionVerdict(run.objection, work // 1000)

    def _evaluate_metered(self, request: bytes | None) -> ExtensionVerdict:
        """Run the module on `request`, or with None only start it."""
        fuel, work = FUEL + _SPARE_FUEL, 0
        while True:
            run = self._run_with_enough_stack(request, fuel)
            work += self._nanoseconds(run, fuel, _FUEL_NS)
            own_fuel = fuel - run.fuel_left - run.usage.added_fuel
            if run.usage.over_limit or (own_fuel > FUEL and _fuel_is_known(run)):
                return ExtensionVerdict(_EXHAUSTED, work // 1000)
            if run.fuel_left or not _fuel_is_known(run):
                return ExtensionVerdict(run.objection, work // 1000)
            # The meter burnt fuel that was the module's, and a run cannot be resumed.
            fuel = FUEL + 2 * run.usage.added_fuel

    def _run_with_enough_stack(self, request: bytes | None, fuel: int) -> _Execution:
        """Run the module so that only the counted stack, never the native one, ends a recursion.

        No compiler promises the size of its frames. If they outgrow the native stack, the
        interpreter repeats the run on a stack in the heap. The count bounds the depth, so some size
        is enough.
        """
        stack_bytes = _NATIVE_STACK_BYTES
        run = self._run(_engine(stack_bytes), request, fuel)
        while run.trap is TrapCode.STACK_OVERFLOW:
            stack_bytes *= 8
            run = self._run(_engine(stack_bytes, interpreted=True), request, fuel)
        return run

    def _run(self, engine: wasmtime.Engine, request: bytes | None, fuel: int) -> _Execution:
        if engine not in self._compiled:
            self._compiled[engine] = wasmtime.Module(engine, self._code)
        # The store is closed here, since a traceback may keep a reference to it after the call.
        with wasmtime.Store(engine) as store:
            store.set_limits(memory_size=MEMORY_BYTES, table_elements=_TABLE_ELEMENTS, tables=1)
            instance, code = None, None
            try:
                store.set_fuel(_SETUP_FUEL if self._is_metered else fuel)
                instance = wasmtime.Instance(store, self._compiled[engine], [])
                if self._is_metered:
                    store.set_fuel(fuel)
                    if start := _find_export(store, instance, meter.START, wasmtime.Func):
                        start(store)
                objection = "" if request is None else _call_module(store, instance, request)
            except wasmtime.Trap as trap:
                code = trap.trap_code
                exhausted = code in (TrapCode.OUT_OF_FUEL, TrapCode.STACK_OVERFLOW)
                objection = _EXHAUSTED if exhausted else _TRAPPED
                # wasmtime raises it from a frame that also holds it, which makes a cycle.
                trap.__traceback__ = None
            if instance is None:
                return _Execution(objection, code, 0, MEMORY_BYTES, meter.MeterUsage())
            memory = _find_export(store, instance, "memory", wasmtime.Memory)
            usage = _read_meter(store, instance) if self._is_metered else meter.MeterUsage()
            size = memory.data_len(store) if memory else 0
            return _Execution(objection, code, store.get_fuel(), size, usage)

    def _nanoseconds(self, run: _Execution, fuel: int, fuel_ns: int) -> int:
        burnt = fuel - run.fuel_left if _fuel_is_known(run) else fuel
        return (
            _RUN_NS
            + self._setup_bytes * _SETUP_BYTE_NS
            + run.memory_bytes * _MEMORY_BYTE_NS
            + max(0, burnt - run.usage.added_fuel) * fuel_ns
            + run.usage.added_fuel * _ADDED_FUEL_NS
            + run.usage.toll
        )


def _fuel_is_known(run: _Execution) -> bool:
    """Return whether `fuel_left` is reliable. Most traps lose the register that holds it."""
    return run.trap in (None, TrapCode.UNREACHABLE, TrapCode.OUT_OF_FUEL)


def _find_export(
    store: wasmtime.Store, instance: wasmtime.Instance, name: str, kind: type[_Export]
) -> _Export | None:
    # `Instance.exports` is quadratic in the number of exports, so this calls the C API.
    item = _ffi.wasmtime_extern_t()
    text = create_string_buffer(name.encode())
    found = _ffi.wasmtime_instance_export_get(
        store._context(), byref(instance._instance), text, len(name), byref(item)
    )
    export = wrap_extern(item) if found else None
    return export if isinstance(export, kind) else None


def _read_meter(store: wasmtime.Store, instance: wasmtime.Instance) -> meter.MeterUsage:
    names = (meter.STACK, meter.METER)
    counters = [_find_export(store, instance, name, wasmtime.Global) for name in names]
    return meter.read_usage(*(counter.value(store) for counter in counters if counter))


def _call_module(store: wasmtime.Store, instance: wasmtime.Instance, request: bytes) -> str:
    memory = _find_export(store, instance, "memory", wasmtime.Memory)
    allocate = _find_export(store, instance, "allocate", wasmtime.Func)
    place_order = _find_export(store, instance, "place_order", wasmtime.Func)
    if not (memory and allocate and place_order):
        return "lacks an export"
    address = allocate(store, len(request))
    if not 0 <= address <= memory.data_len(store) - len(request):
        return "gave an address outside its memory"
    if request:
        memory.write(store, request, address)
    code = place_order(store, address, len(request))
    return f"refused the order with code {code}" if code else ""


def check_module(code: bytes) -> None:
    """Refuse a module that could never give a verdict, or would stall a shard while it compiles."""
    if len(code) > MAX_MODULE_BYTES:
        raise invalid(f"extension has {len(code)} bytes; the most is {MAX_MODULE_BYTES}")
    if not code.startswith(wasm.MAGIC):
        raise invalid("extension is not a binary WebAssembly module; compile WAT text first")
    try:
        wasmtime.Module.validate(_engine(_NATIVE_STACK_BYTES), code)
        _check_interface(wasm.Module(code))
        if meter.metered(code, _EXPORTS).compile_work > _MAX_COMPILE_MICROSECONDS:
            raise invalid("extension would be too slow to compile; make it smaller or simpler")
        objection = Extension(code)._evaluate_metered(None).objection
    except Refusal:
        raise
    except (wasmtime.WasmtimeError, ValueError, LookupError) as error:
        detail = " ".join(str(error).split())[:200]
        raise invalid(f"extension does not load: {detail!a}") from None
    if objection:
        raise invalid(f"extension does not load: it {objection} as it started")


def _check_interface(module: wasm.Module) -> None:
    # This reads the binary, since wasmtime aborts the process when asked to name a vector type.
    if module.count(wasm.Section.IMPORT):
        raise invalid("extension has imports; it may have none")
    exports = {(name, kind): target for name, kind, target in module.exports}
    if ("memory", wasm.ExportKind.MEMORY) not in exports:
        raise invalid('extension must export its memory as "memory"')
    for name, count in _FUNCTIONS.items():
        index = exports.get((name, wasm.ExportKind.FUNCTION))
        if index is None or module.functions[index] != ([wasm.I32] * count, [wasm.I32]):
            raise invalid(f"extension must export {name}({', '.join(['i32'] * count)}) -> i32")
