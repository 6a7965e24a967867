"""Generates `crossbook_common.records` from the declarations in `proto/records`.

mypyc compiles only static code, so each record's constructor, writer and reader are written out.
`proto/records/syntax.py` describes the declarations.
"""

import ast
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

DECLARATIONS = Path(__file__).resolve().parent / "records"
ROOT = DECLARATIONS.parents[1]
# Ruff removes those of these imports that a module does not use.
IMPORTS = """
from collections.abc import Callable
from typing import Any, ClassVar, Final, cast, final
import orjson
from mypy_extensions import mypyc_attr
from crossbook_bus.core import encode
from crossbook_bus.message import Message, unknown_tag
from crossbook_common.records import messages
from crossbook_common.values.order_enums import SELF_TRADES, SHORTFALLS, STATUSES, TIMES_IN_FORCE
from crossbook_common.values.price import parse_price
from crossbook_common.values.stored_fields import (
    NULL, OptionalField, boolean, join, malformed, numeral, quoted_amount, read_amount
)
"""
ENUMS = {
    "SelfTrade": "SELF_TRADES",
    "Shortfall": "SHORTFALLS",
    "Status": "STATUSES",
    "TimeInForce": "TIMES_IN_FORCE",
}
# For each type: the piece of an f-string that writes the value @, and the expression that reads it.
CODECS = {
    "int": ("{numeral(@)}", "@"),
    "bool": ("{boolean(@)}", "@"),
    "Name": ('"{@}"', "@"),
    "Price": ('"{@.text}"', "parse_price(@)"),
    "Ratio": ('["{@[0]}","{@[1]}"]', "(int(@[0]), int(@[1]))"),
    "int | None": ("{NULL if @ is None else numeral(@)}", "@"),
    "Amount | None": ("{quoted_amount(@)}", "None if @ is None else read_amount(@)"),
    "Message": ("{@.json()}", "messages.parse(@)"),
    **dict.fromkeys(("Amount", "BaseAmount", "QuoteAmount"), ('"{numeral(@)}"', "read_amount(@)")),
    **{name: ("{numeral(@)}", f"{table}[@]") for name, table in ENUMS.items()},
    **{
        f"{name} | None": ("{numeral(@ or 0)}", f"{table}[@] if @ else None")
        for name, table in ENUMS.items()
    },
}


@dataclass
class Field:
    name: str
    type: str
    default: str | None
    comment: str
    # The number of its optional group from 1, or 0 if it is always stored.
    group: int
    since: int

    def is_set(self) -> str:
        """Return the condition under which the field differs from its default."""
        if self.type == "Price":
            return f"self.{self.name}.digits"
        if self.default in ("0", "''", "False"):
            return f"self.{self.name}"
        is_singleton = self.default == "None" or self.type in ENUMS
        return f"self.{self.name} {'is not' if is_singleton else '!='} {self.default}"


@dataclass
class Record:
    name: str
    since: int
    tag: str | bool = False
    immutable: bool = False
    freezable: bool = False
    lists_optional: bool = False
    short_form: tuple[str, ...] = ()
    fields: list[Field] = field(default_factory=list)
    unstored: list[str] = field(default_factory=list)

    def groups(self) -> list[list[Field]]:
        return [list(group) for _, group in groupby(self.fields, lambda one: one.group)]


def declared(node: ast.stmt, lines: list[str]) -> Record | None:
    """Return the record that a top-level statement declares, if it declares one."""
    match node:
        case ast.ClassDef(decorator_list=[ast.Call(func=ast.Name("record")) as call]):
            record = Record(node.name, **_arguments(call))
        case _:
            return None
    record.tag = node.name if record.tag is True else record.tag
    group, since, previous_end = 0, record.since, node.lineno
    for part in node.body:
        above = lines[previous_end : part.lineno - 1]
        previous_end = part.end_lineno or 0
        match part:
            case ast.Expr(ast.Call(func=ast.Name("optional")) as call):
                if _arguments(call)["since"] < since:
                    sys.exit(f"{node.name} has a group of fields that is older than the one before")
                group, since = group + 1, _arguments(call)["since"]
            case ast.AnnAssign(ast.Name(name), _, ast.Call(ast.Name("unstored"), [expression])):
                record.unstored.append(f"self.{name} = {ast.literal_eval(expression)}")
            case ast.AnnAssign(ast.Name(name), kind, value):
                if group and value is None:
                    sys.exit(f"{node.name}.{name} is optional, so it needs a default")
                comment = "".join(f"{line.strip()}\n" for line in above if line.strip())
                default = None if value is None else ast.unparse(value)
                record.fields.append(Field(name, ast.unparse(kind), default, comment, group, since))
    return record


def _arguments(call: ast.Call) -> dict[str, Any]:
    return {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}


class Generator:
    def __init__(self, sources: dict[str, str]) -> None:
        self._codecs = dict(CODECS)
        self._widths: dict[str, int] = {}
        for source in sources.values():
            for node in ast.parse(source).body:
                if record := declared(node, source.splitlines()):
                    self._add_codecs(record)
                elif isinstance(node, ast.ClassDef):
                    self._codecs[node.name] = ("{@.json()}", f"cast({node.name}, parse(@))")

    def _add_codecs(self, record: Record) -> None:
        name = record.name
        self._codecs |= {
            name: ("{@.json()}", f"{name}.parse(@)"),
            f"Inline[{name}]": ("{@.json()[1:-1]}", f"{name}.parse(@)"),
            f"{name} | None": (
                "{NULL if @ is None else @.json()}",
                f"None if @ is None else {name}.parse(@)",
            ),
            f"list[{name}]": (
                "[{join([one.json() for one in @])}]",
                f"[{name}.parse(one) for one in @]",
            ),
        }
        # An inline record with optional fields has no fixed width, so it must come last.
        self._widths[f"Inline[{name}]"] = 0 if record.fields[-1].group else len(record.fields)

    def module(self, name: str, source: str) -> str:
        lines, nodes = source.splitlines(), ast.parse(source).body
        records = [(node, record) for node in nodes if (record := declared(node, lines))]
        for node, record in reversed(records):
            assert isinstance(node, ast.ClassDef)
            start = node.decorator_list[0].lineno - 1
            lines[start : node.end_lineno] = self._class(record, node, lines)
        tagged = [f"{one.tag!r}: {one.name}.parse," for _, one in records if one.tag]
        if tagged:
            lines += [
                "_READERS: Final[dict[str, Callable[[list[Any]], Message]]] = {",
                *tagged,
                "}",
                "def parse(row: list[Any]) -> Message:",
                '    """Return the record that the row\'s tag names."""',
                "    reader = _READERS.get(row[0])",
                "    if reader is None: raise unknown_tag(row[0])",
                "    return reader(row)",
            ]
        lines.insert(nodes[0].end_lineno or 0, IMPORTS)
        header = f"# Generated from proto/records/{name} by `make proto`. Do not edit this file."
        return "\n".join([header, *lines, ""])

    def _class(self, record: Record, node: ast.ClassDef, lines: list[str]) -> Iterator[str]:
        yield from ("@final", "@mypyc_attr(acyclic=True)", lines[node.lineno - 1])
        if ast.get_docstring(node):
            yield from lines[node.body[0].lineno - 1 : node.body[0].end_lineno]
        members = [*_class_variables(record), *_constructor(record), *self._writer(record)]
        members += [*self._reader(record), *_other_methods(record)]
        yield from (f"    {line}" for member in members for line in member.splitlines())
        for method in node.body:
            if isinstance(method, ast.FunctionDef):
                start = method.lineno - len(method.decorator_list)
                yield from lines[start - 1 : method.end_lineno]

    def _codec(self, one: Field) -> tuple[str, str]:
        return self._codecs.get(one.type, ("{encode(@)}", "@"))

    def _text(self, fields: list[Field], start: str, end: str) -> str:
        """Return an f-string that writes the fields, with one on each line."""
        pieces = [self._codec(one)[0].replace("@", f"self.{one.name}") for one in fields]
        parts = (start + ",\n".join(pieces) + end).split("\n")
        return "(" + "\n".join(f"f'{part}'" for part in parts) + ")"

    def _writer(self, record: Record) -> Iterator[str]:
        required, *groups = record.groups()
        yield "def json(self) -> str:"
        if record.immutable or record.freezable:
            yield "    if self._json: return self._json"
        if record.short_form:
            short = [one for one in record.fields if one.name in record.short_form]
            others = " or ".join(one.is_set() for one in record.fields if one not in short)
            yield f"    if {short[-1].is_set()} and not ({others}):"
            yield f"        return {self._text(short, '[', ']')}"
        if groups:
            yield '    tail = ""'
        for count in range(len(groups), 0, -1):
            condition = " or ".join(one.is_set() for one in groups[count - 1])
            yield f"    {'if' if count == len(groups) else 'elif'} {condition}:"
            written = [one for group in groups[:count] for one in group]
            yield f"        tail = {self._text(written, ',', '')}"
        start = f'["{record.tag}",' if record.tag else "["
        text = self._text(required, start, "{tail}]" if groups else "]")
        if record.immutable:
            yield f"    self._json = {text}"
        yield f"    return {'self._json' if record.immutable else text}"

    def _reader(self, record: Record) -> Iterator[str]:
        values, sizes, at, is_open_ended = {}, [], int(bool(record.tag)), False
        for group in record.groups():
            for one in group:
                width = self._widths.get(one.type)
                place = at if width is None else f"{at}:{at + width if width else ''}"
                values[one.name] = self._codec(one)[1].replace("@", f"row[{place}]")
                at, is_open_ended = at + (width or 1), width == 0
            sizes.append(at)
        name, (required, *groups) = record.name, record.groups()
        yield f'@staticmethod\ndef parse(row: list[Any]) -> "{name}":'
        if record.short_form:
            short = [one for one in record.fields if one.name in record.short_form]
            arguments = [
                f"{one.name}={self._codec(one)[1].replace('@', f'row[{at}]')}"
                for at, one in enumerate(short)
            ]
            yield f"    if len(row) == {len(short)}: return {name}({', '.join(arguments)})"
        if not is_open_ended:
            wrong = " and ".join(f"len(row) != {size}" for size in sizes)
            yield f"    if {wrong}: raise malformed({name!r}, row)"
        yield f"    record = {name}({', '.join(values[one.name] for one in required)})"
        for size, group in zip(sizes, groups, strict=False):
            yield f"    if len(row) > {size}:"
            yield from (f"        record.{one.name} = {values[one.name]}" for one in group)
        yield "    return record"
        if not record.tag:
            yield f'@staticmethod\ndef loads(text: str) -> "{name}":'
            yield f"    return {name}.parse(orjson.loads(text))"


def _class_variables(record: Record) -> Iterator[str]:
    if record.tag:
        yield f"FIELDS: ClassVar[list[str]] = {[one.name for one in record.fields]}"
    optional = [
        f"OptionalField({one.name!r}, {one.type!r}, {one.default}, {one.since})"
        for one in record.fields
        if one.group
    ]
    if record.lists_optional:
        yield f"OPTIONAL: ClassVar[list[OptionalField]] = [{', '.join(optional)}]"


def _constructor(record: Record) -> Iterator[str]:
    parameters = [
        f"{one.name}: {one.type}" + (f" = {one.default}" if one.default else "")
        for one in record.fields
    ]
    yield f"def __init__(self, {', '.join(parameters)}) -> None:"
    statements = [f"{one.comment}self.{one.name} = {one.name}" for one in record.fields]
    statements += record.unstored
    if record.immutable or record.freezable:
        statements.append('self._json = ""')
    yield from (f"    {line}" for statement in statements for line in statement.splitlines())


def _other_methods(record: Record) -> Iterator[str]:
    if not record.tag:
        yield "def __eq__(self, other: object) -> bool:"
        yield f"    return isinstance(other, {record.name}) and self.json() == other.json()"
    if record.lists_optional:
        optional = [one.is_set() for one in record.fields if one.group]
        yield "def has_optional_fields(self) -> bool:"
        yield f"    if {' or '.join(optional)}: return True\n    return False"
    if record.freezable:
        yield f'def frozen(self) -> "{record.name}":'
        yield '    """Return a copy that must never change, and is therefore encoded only once."""'
        yield f"    copy = {record.name}({', '.join(f'self.{one.name}' for one in record.fields)})"
        yield "    copy._json = self.json()\n    return copy"


def generate(target: Path) -> None:
    files = [file for file in sorted(DECLARATIONS.glob("*.py")) if file.name != "syntax.py"]
    sources = {file.name: file.read_text() for file in files}
    generator = Generator(sources)
    target.mkdir(parents=True, exist_ok=True)
    (target / "__init__.py").write_text('"""Generated from proto/records by `make proto`."""\n')
    for name, source in sources.items():
        (target / name).write_text(generator.module(name, source))
    ruff = [sys.executable, "-m", "ruff", "--quiet", "--config", str(ROOT / "pyproject.toml")]
    for command in (["check", "--select=F401,F811,I", "--fix"], ["format"]):
        subprocess.run([*ruff, *command, "--no-cache", str(target)], check=True, cwd=ROOT)
