"""Reads and writes as much of WebAssembly's binary format as extensions need.

Nothing here checks its input, so give it only a module that wasmtime has validated.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Final, NamedTuple, TypeVar

_Item = TypeVar("_Item")

MAGIC: Final = b"\0asm"
_HEADER: Final = MAGIC + b"\1\0\0\0"
I32: Final = b"\x7f"
I64: Final = b"\x7e"
NO_TYPE: Final = b"\x40"
FUNCTION_TYPE: Final = b"\x60"
_REFERENCES: Final = (0x63, 0x64)


class Section(IntEnum):
    """The members are in the order in which a module must have its sections."""

    TYPE = 1
    IMPORT = 2
    FUNCTION = 3
    TABLE = 4
    MEMORY = 5
    GLOBAL = 6
    EXPORT = 7
    START = 8
    ELEMENT = 9
    DATA_COUNT = 12
    CODE = 10
    DATA = 11


class ExportKind(IntEnum):
    FUNCTION = 0
    MEMORY = 2
    GLOBAL = 3


class Op(IntEnum):
    UNREACHABLE = 0x00
    BLOCK = 0x02
    LOOP = 0x03
    IF = 0x04
    ELSE = 0x05
    END = 0x0B
    BR_TABLE = 0x0E
    RETURN = 0x0F
    CALL = 0x10
    CALL_INDIRECT = 0x11
    RETURN_CALL = 0x12
    RETURN_CALL_INDIRECT = 0x13
    CALL_REF = 0x14
    RETURN_CALL_REF = 0x15
    TYPED_SELECT = 0x1C
    LOCAL_GET = 0x20
    LOCAL_SET = 0x21
    LOCAL_TEE = 0x22
    GLOBAL_GET = 0x23
    GLOBAL_SET = 0x24
    TABLE_GET = 0x25
    MEMORY_GROW = 0x40
    I32_CONST = 0x41
    I64_CONST = 0x42
    I32_GT_U = 0x4B
    I64_GT_U = 0x56
    I32_ADD = 0x6A
    I32_SUB = 0x6B
    I32_OR = 0x72
    I64_ADD = 0x7C
    REF_FUNC = 0xD2


class FunctionType(NamedTuple):
    params: list[bytes]
    results: list[bytes]


class Export(NamedTuple):
    name: str
    kind: int
    target: int


class _InstructionShape(NamedTuple):
    """An instruction's immediates, and the most that it adds to the operand stack."""

    numbers: int
    raw_bytes: int
    growth: int


# A prefixed opcode is its prefix times 0x1000 plus its number. The operands of blocks and calls
# depend on their types, and are left to the caller.
_PREFIXES: Final = (0xFC, 0xFD)
_SHAPES: Final = {
    opcode: _InstructionShape(*shape)
    for first, last, *shape in [
        (0x00, 0x05, 0, 0, 0),  # unreachable, nop, else
        (0x04, 0x04, 0, 0, -1),  # if
        (0x0B, 0x0F, 0, 0, 0),  # end, br_table, return
        (0x0C, 0x0C, 1, 0, 0),  # br
        (0x0D, 0x0D, 1, 0, -1),  # br_if
        (0x10, 0x12, 1, 0, 0),  # call, return_call
        (0x11, 0x11, 2, 0, -1),  # call_indirect
        (0x13, 0x13, 2, 0, -1),  # return_call_indirect
        (0x14, 0x15, 1, 0, -1),  # call_ref, return_call_ref
        (0x1A, 0x1A, 0, 0, -1),  # drop
        (0x1B, 0x1C, 0, 0, -2),  # select
        (0x20, 0x23, 1, 0, 1),  # local.get, global.get
        (0x21, 0x21, 1, 0, -1),  # local.set
        (0x22, 0x22, 1, 0, 0),  # local.tee
        (0x24, 0x24, 1, 0, -1),  # global.set
        (0x25, 0x25, 1, 0, 0),  # table.get
        (0x26, 0x26, 1, 0, -2),  # table.set
        (0x28, 0x35, 2, 0, 0),  # loads
        (0x36, 0x3E, 2, 0, -2),  # stores
        (0x3F, 0x42, 1, 0, 1),  # memory.size, integer constants
        (0x40, 0x40, 1, 0, 0),  # memory.grow
        (0x43, 0x43, 0, 4, 1),  # f32.const
        (0x44, 0x44, 0, 8, 1),  # f64.const
        (0x45, 0xC4, 0, 0, 0),  # arithmetic; those with two operands follow
        (0x46, 0x4F, 0, 0, -1),
        (0x51, 0x66, 0, 0, -1),
        (0x6A, 0x78, 0, 0, -1),
        (0x7C, 0x8A, 0, 0, -1),
        (0x92, 0x98, 0, 0, -1),
        (0xA0, 0xA6, 0, 0, -1),
        (0xD0, 0xD2, 1, 0, 1),  # ref.null, ref.func
        (0xD1, 0xD1, 0, 0, 0),  # ref.is_null
        (0xD4, 0xD4, 0, 0, 0),  # ref.as_non_null
        (0xD5, 0xD6, 1, 0, 0),  # br_on_null, br_on_non_null
        (0xFC000, 0xFC016, 0, 0, 0),  # saturating conversions, wide arithmetic
        (0xFC008, 0xFC00E, 2, 0, -3),  # memory.init and copy, table.init and copy
        (0xFC009, 0xFC009, 1, 0, 0),  # data.drop
        (0xFC00B, 0xFC00B, 1, 0, -3),  # memory.fill
        (0xFC00D, 0xFC00D, 1, 0, 0),  # elem.drop
        (0xFC00F, 0xFC00F, 1, 0, -1),  # table.grow
        (0xFC010, 0xFC010, 1, 0, 1),  # table.size
        (0xFC011, 0xFC011, 1, 0, -3),  # table.fill
        (0xFD000, 0xFD0FF, 0, 0, 0),  # vector arithmetic, all taken to have one operand
        (0xFD000, 0xFD00A, 2, 0, 0),  # vector loads
        (0xFD00B, 0xFD00B, 2, 0, -2),  # v128.store
        (0xFD00C, 0xFD00C, 0, 16, 1),  # v128.const
        (0xFD00D, 0xFD00D, 0, 16, -1),  # shuffle
        (0xFD015, 0xFD022, 0, 1, 0),  # extract and replace a lane
        (0xFD054, 0xFD05B, 2, 1, -1),  # load and store a lane
        (0xFD05C, 0xFD05D, 2, 0, 0),  # load and pad
    ]
    for opcode in range(first, last + 1)
}
BULK: Final = range(0xFC008, 0xFC012)
BLOCKS: Final = (Op.BLOCK, Op.LOOP, Op.IF)
BRANCHING: Final = frozenset([*range(Op.BLOCK, Op.RETURN + 1), 0xD5, 0xD6])


class Instruction(NamedTuple):
    opcode: int
    # This is the first immediate. For a block it is its type's index, or -1 for an inline type.
    argument: int
    growth: int
    encoded: bytes


class BinaryReader:
    def __init__(self, data: bytes) -> None:
        self._data: Final = data
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        self._at += count
        return self._data[self._at - count : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def byte(self) -> int:
        return self.take(1)[0]

    def number(self) -> int:
        """Read an unsigned LEB128. This also skips a signed one correctly."""
        value = shift = 0
        while (byte := self.byte()) & 0x80:
            value |= (byte & 0x7F) << shift
            shift += 7
        return value | byte << shift

    def sized(self) -> bytes:
        return self.take(self.number())

    def vector(self, item: Callable[["BinaryReader"], _Item]) -> list[_Item]:
        return [item(self) for _ in range(self.number())]

    def value_type(self) -> bytes:
        start = self._at
        if self.byte() in _REFERENCES:
            self.number()
        return self._data[start : self._at]

    def signature(self) -> FunctionType:
        if self.take(len(FUNCTION_TYPE)) != FUNCTION_TYPE:
            raise ValueError("it has a type that is no plain function type")
        params = self.vector(BinaryReader.value_type)
        return FunctionType(params, self.vector(BinaryReader.value_type))

    def locals(self) -> tuple[bytes, int]:
        count = self.number()
        return self.value_type(), count

    def export(self) -> Export:
        return Export(self.sized().decode(), self.byte(), self.number())

    def instruction(self) -> Instruction:
        start, opcode = self._at, self.byte()
        if opcode in _PREFIXES:
            opcode = opcode * 0x1000 + self.number()
        shape = _SHAPES[opcode]
        numbers = [self.number() for _ in range(shape.numbers)]
        self.take(shape.raw_bytes)
        if opcode in BLOCKS:
            # A type is one byte that reads as a negative number, and an index is not negative.
            if self._data[self._at] & 0xC0 == 0x40:
                self.value_type()
            else:
                numbers = [self.number()]
        elif opcode == Op.BR_TABLE:
            self.vector(BinaryReader.number)
            self.number()
        elif opcode == Op.TYPED_SELECT:
            self.vector(BinaryReader.value_type)
        argument = numbers[0] if numbers else -1
        return Instruction(opcode, argument, shape.growth, self._data[start : self._at])


class Module:
    """A module's sections. Custom ones are not written back, and it must import no function."""

    def __init__(self, code: bytes) -> None:
        self.sections: Final[dict[int, bytes]] = {}
        reader = BinaryReader(code[len(_HEADER) :])
        while reader:
            section = reader.byte()
            self.sections[section] = reader.sized()
        self.types: Final = self.read(Section.TYPE).vector(BinaryReader.signature)
        indices = self.read(Section.FUNCTION).vector(BinaryReader.number)
        self.functions: Final = [self.types[index] for index in indices]
        self.exports: Final = self.read(Section.EXPORT).vector(BinaryReader.export)

    def read(self, section: Section) -> BinaryReader:
        return BinaryReader(self.sections.get(section, vector([])))

    def count(self, section: Section) -> int:
        return self.read(section).number()

    def append(self, section: Section, *items: bytes) -> None:
        old = self.read(section)
        self.sections[section] = number(old.number() + len(items)) + old.rest() + b"".join(items)

    def encoded(self) -> bytes:
        present = [section for section in Section if section in self.sections]
        return _HEADER + b"".join(bytes([s]) + sized(self.sections[s]) for s in present)


def number(value: int) -> bytes:
    """Encode a value that is not negative as a LEB128 that reads the same signed and unsigned."""
    encoded = bytearray()
    while value >= 0x40:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])


def sized(content: bytes) -> bytes:
    return number(len(content)) + content


def vector(items: Iterable[bytes]) -> bytes:
    listed = list(items)
    return number(len(listed)) + b"".join(listed)


def op(opcode: Op, *immediates: int) -> bytes:
    return bytes([opcode]) + b"".join(map(number, immediates))
