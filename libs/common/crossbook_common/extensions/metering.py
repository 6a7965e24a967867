"""Rewrites a module so that it counts its own stack, and the work that its fuel does not show.

The counters are two globals and a function, added after the module's own. The module was valid
without them, so none of its instructions can name them.

The frame sizes and tolls decide verdicts, so they are part of the stored format.
"""

from collections import Counter
from typing import Final, NamedTuple

from crossbook_common.extensions import wasm_binary as wasm
from crossbook_common.extensions.wasm_binary import (
    BinaryReader,
    ExportKind,
    FunctionType,
    Op,
    Section,
    op,
    vector,
)

# A frame's size is counted in the same way on every processor: a base, the function's locals, and
# the most operands that it holds at once.
STACK_BYTES: Final = 512 * 1024
_FRAME_BYTES: Final = 64
_INTEGER_BYTES: Final = 8
_VALUE_BYTES: Final = 16
# A function with a frame this small that calls nothing tops the stack, so it is not counted.
_LEAF_BYTES: Final = 256

# A toll is the nanoseconds that a step may take although it burns next to no fuel.
TOLL_LIMIT: Final = 25_000_000
_HOST_TOLL: Final = 100
_FRAME_BYTES_PER_TOLL: Final = 16
# A branch may move every value of its block's type. Fuel covers a few.
_FREE_VALUES: Final = 4
_VALUE_TOLL: Final = 2

# `_charge` and `_release` burn this much fuel. It is counted, so that it can be refunded.
_CHARGE_FUEL: Final = 20
_RELEASE_FUEL: Final = 4
# The meter holds the tolls in its high 32 bits, and the fuel to refund in its low 32.
_TOLL_UNIT: Final = 1 << 32

# These are the microseconds to compile the most expensive item of each sort. They decide only what
# may be uploaded.
_COMPILE_ITEM: Final = 100  # a function, a type or a data segment
_COMPILE_ELEMENT_BYTE: Final = 15
_COMPILE_VALUE: Final = 3  # an operand that is only named or passed on
_COMPILE_STEP: Final = 25
_COMPILE_LONG_STEP: Final = 500
# Each block and branch may carry the whole frame.
_COMPILE_FRAME_BYTES_PER_MICROSECOND: Final = 20

START: Final = "start"
STACK: Final = "stack"
METER: Final = "meter"

_TAIL_CALLS: Final = (Op.RETURN_CALL, Op.RETURN_CALL_INDIRECT, Op.RETURN_CALL_REF)
_CALLS: Final = (Op.CALL, Op.CALL_INDIRECT, Op.CALL_REF, *_TAIL_CALLS)
_HOST_STEPS: Final = frozenset([Op.MEMORY_GROW, Op.REF_FUNC, *wasm.BULK])
_TRIVIAL_STEPS: Final = (Op.LOCAL_GET, Op.LOCAL_SET, Op.LOCAL_TEE, Op.I32_CONST, Op.I64_CONST)
_TABLE_STEPS: Final = (Op.TABLE_GET, Op.CALL_INDIRECT, Op.RETURN_CALL_INDIRECT)
_LONG_STEPS: Final = _HOST_STEPS | {Op.LOOP, *_TABLE_STEPS}
_END: Final = op(Op.END)
_DECLARED_FUNCTIONS: Final = b"\3\0"
_MUTABLE: Final = b"\1"


class MeterUsage(NamedTuple):
    toll: int = 0
    added_fuel: int = 0
    over_limit: bool = False


def read_usage(stack: int, meter: int) -> MeterUsage:
    toll, added_fuel = divmod(meter, _TOLL_UNIT)
    return MeterUsage(toll, added_fuel, stack > STACK_BYTES or toll > TOLL_LIMIT)


class MeteredModule(NamedTuple):
    code: bytes
    # This is the size of the sections from which each new instance is built.
    setup_bytes: int
    # This estimates the time to compile the module, in microseconds.
    compile_work: int


def metered(code: bytes, keep: tuple[str, ...]) -> MeteredModule:
    """Rewrite a valid module that has no imports. The result exports `keep` and the counters.

    Its start function is exported and does not run by itself, since the counters of an instance
    that fails to start could not be read.
    """
    return _Rewriter(code).rewrite(keep)


def _width(signature: FunctionType) -> int:
    return len(signature.params) + len(signature.results)


class _Rewriter:
    def __init__(self, code: bytes) -> None:
        self._module: Final = wasm.Module(code)
        self._types: Final = self._module.types
        self._functions: Final = self._module.functions
        self._stack: Final = self._module.count(Section.GLOBAL)
        self._meter: Final = self._stack + 1
        self._added_types: Final[dict[bytes, int]] = {}
        segments = self._module.count(Section.DATA)
        self._compile_work = (
            _COMPILE_ITEM * (len(self._types) + len(self._functions) + segments)
            + _COMPILE_VALUE * sum(map(_width, self._types + self._functions))
            + _COMPILE_ELEMENT_BYTE * len(self._module.read(Section.ELEMENT).rest())
        )

    def _add_type(self, params: list[bytes], results: list[bytes]) -> int:
        encoded = wasm.FUNCTION_TYPE + vector(params) + vector(results)
        return self._added_types.setdefault(encoded, len(self._types) + len(self._added_types))

    def rewrite(self, keep: tuple[str, ...]) -> MeteredModule:
        setup = (Section.GLOBAL, Section.ELEMENT, Section.DATA)
        setup_bytes = sum(len(self._module.read(section).rest()) for section in setup)
        old = self._module.read(Section.CODE).vector(BinaryReader.sized)
        bodies = [*map(self._body, self._functions, old), self._counting_body()]
        self._module.sections[Section.CODE] = vector(map(wasm.sized, bodies))
        self._module.append(Section.FUNCTION, wasm.number(self._add_type([wasm.I32, wasm.I64], [])))
        self._module.append(Section.TYPE, *self._added_types)
        self._module.append(
            Section.GLOBAL,
            wasm.I32 + _MUTABLE + op(Op.I32_CONST, 0) + _END,
            wasm.I64 + _MUTABLE + op(Op.I64_CONST, 0) + _END,
        )
        self._replace_exports(keep)
        return MeteredModule(self._module.encoded(), setup_bytes, self._compile_work)

    def _replace_exports(self, keep: tuple[str, ...]) -> None:
        old = self._module.exports
        new = [export for export in old if export.name in keep]
        new.append(wasm.Export(STACK, ExportKind.GLOBAL, self._stack))
        new.append(wasm.Export(METER, ExportKind.GLOBAL, self._meter))
        if start := self._module.sections.pop(Section.START, None):
            new.append(wasm.Export(START, ExportKind.FUNCTION, BinaryReader(start).number()))
        self._module.sections[Section.EXPORT] = vector(
            wasm.sized(name.encode()) + bytes([kind]) + wasm.number(target)
            for name, kind, target in new
        )
        # An export also permits `ref.func` of its function.
        functions = [wasm.number(target) for _, kind, target in old if kind == ExportKind.FUNCTION]
        self._module.append(Section.ELEMENT, _DECLARED_FUNCTIONS + vector(functions))

    def _counting_body(self) -> bytes:
        """Return a function that adds its parameters to the counters, and traps past a limit."""
        steps = [
            *(op(Op.GLOBAL_GET, self._stack), op(Op.LOCAL_GET, 0), op(Op.I32_ADD)),
            op(Op.GLOBAL_SET, self._stack),
            *(op(Op.GLOBAL_GET, self._meter), op(Op.LOCAL_GET, 1), op(Op.I64_ADD)),
            op(Op.GLOBAL_SET, self._meter),
            *(op(Op.GLOBAL_GET, self._stack), op(Op.I32_CONST, STACK_BYTES), op(Op.I32_GT_U)),
            op(Op.GLOBAL_GET, self._meter),
            *(op(Op.I64_CONST, (TOLL_LIMIT + 1) * _TOLL_UNIT - 1), op(Op.I64_GT_U)),
            *(op(Op.I32_OR), op(Op.IF), wasm.NO_TYPE, op(Op.UNREACHABLE), _END),
        ]
        return vector([]) + b"".join(steps) + _END

    def _charge(self, toll: int, frame: int = 0) -> bytes:
        """Return instructions that add `toll` to the meter and `frame` bytes to the stack."""
        fuel = _CHARGE_FUEL + (_RELEASE_FUEL if frame else 0)
        amounts = op(Op.I32_CONST, frame) + op(Op.I64_CONST, toll * _TOLL_UNIT + fuel)
        return amounts + op(Op.CALL, len(self._functions))

    def _release(self, frame: int) -> bytes:
        rest = op(Op.GLOBAL_GET, self._stack) + op(Op.I32_CONST, frame) + op(Op.I32_SUB)
        return rest + op(Op.GLOBAL_SET, self._stack)

    def _body(self, signature: FunctionType, body: bytes) -> bytes:
        reader = BinaryReader(body)
        declared = reader.vector(BinaryReader.locals)
        steps = []
        while reader:
            steps.append(reader.instruction())
        frame = _FRAME_BYTES + _VALUE_BYTES * self._max_operands(signature, steps)
        for kind, count in [*declared, *Counter(signature.params).items()]:
            frame += count * (_INTEGER_BYTES if kind in (wasm.I32, wasm.I64) else _VALUE_BYTES)
        if frame > STACK_BYTES:
            # The function can never run, and would be slow to compile.
            return vector([]) + self._charge(0, STACK_BYTES + 1) + op(Op.UNREACHABLE) + _END
        self._compile_work += sum(self._work_to_compile(step, frame) for step in steps)

        head = vector(wasm.number(count) + kind for kind, count in declared)
        if frame <= _LEAF_BYTES and not any(step.opcode in _CALLS for step in steps):
            return head + self._instructions(steps, b"")
        # The body becomes a block, so that a branch out of the function passes the release too.
        enter = self._charge(frame // _FRAME_BYTES_PER_TOLL, frame)
        block = op(Op.BLOCK, self._add_type([], signature.results))
        release = self._release(frame)
        return head + enter + block + self._instructions(steps, release) + release + _END

    def _work_to_compile(self, step: wasm.Instruction, frame: int) -> int:
        if step.opcode in _TRIVIAL_STEPS:
            return _COMPILE_VALUE
        work = _COMPILE_LONG_STEP if step.opcode in _LONG_STEPS else _COMPILE_STEP
        if step.opcode in _CALLS:
            work += _COMPILE_VALUE * _width(self._callee(step))
        elif step.opcode in wasm.BRANCHING or step.opcode in _LONG_STEPS:
            work += frame // _COMPILE_FRAME_BYTES_PER_MICROSECOND
        if step.opcode == Op.BR_TABLE:
            work += _COMPILE_VALUE * len(step.encoded)
        return work

    def _callee(self, step: wasm.Instruction) -> FunctionType:
        direct = step.opcode in (Op.CALL, Op.RETURN_CALL)
        return (self._functions if direct else self._types)[step.argument]

    def _block_size(self, step: wasm.Instruction) -> tuple[int, int]:
        """Return the numbers of a block's parameters and results."""
        if step.argument < 0:
            return 0, int(step.encoded[1:] != wasm.NO_TYPE)
        params, results = self._types[step.argument]
        return len(params), len(results)

    def _max_operands(self, signature: FunctionType, steps: list[wasm.Instruction]) -> int:
        height = peak = 0
        # This has the stack's height at the start and at the end of each open block.
        blocks = [(0, len(signature.results))]
        for step in steps:
            height += step.growth
            if step.opcode in wasm.BLOCKS:
                taken, given = self._block_size(step)
                blocks.append((height, height - taken + given))
            elif step.opcode == Op.ELSE:
                height, _ = blocks[-1]
            elif step.opcode == Op.END:
                _, height = blocks.pop()
            elif step.opcode in _CALLS:
                params, results = self._callee(step)
                height += len(results) - len(params)
            peak = max(peak, height)
        return peak

    def _instructions(self, steps: list[wasm.Instruction], release: bytes) -> bytes:
        written, open_blocks = [], [b""]
        for step in steps:
            before = after = b""
            if step.opcode == Op.RETURN or step.opcode in _TAIL_CALLS:
                before = release
            elif step.opcode in _HOST_STEPS:
                before = self._charge(_HOST_TOLL)
            elif step.opcode in wasm.BLOCKS:
                values = max(self._block_size(step))
                toll = self._charge(values * _VALUE_TOLL) if values > _FREE_VALUES else b""
                # A branch lands at the start of a loop, and at the end of any other block.
                after = toll if step.opcode == Op.LOOP else b""
                open_blocks.append(b"" if step.opcode == Op.LOOP else toll)
            elif step.opcode == Op.END:
                after = open_blocks.pop()
            written.append(before + step.encoded + after)
        return b"".join(written)
