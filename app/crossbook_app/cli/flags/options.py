"""Declares commands and their flags, alone or in groups that commands share, and reports bad ones.

A flag is named after its parameter: `data_dir` is `--data-dir`. A parameter whose type is a
dataclass is a group, each field of which is a flag. --help lists them in the group's `help_panel`.
"""

import inspect
import json
import signal
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NoReturn, TypeVar, get_args

import typer
from typer.core import TyperGroup

T = TypeVar("T")
DEFAULT_DATA_DIR = Path("crossbook-data")
# These panels of --help each list the commands of several modules.
TRADE, OPERATE, RUN = "Trade", "Operate", "Run an exchange"


@dataclass(frozen=True, eq=False)
class _Flag:
    name: str
    has_variable: bool
    panel: str | None
    # These are further arguments of `typer.Option`.
    settings: dict[str, Any]

    def option(self, parameter_name: str, group_panel: str | None) -> Any:
        name, panel = self.name or parameter_name.replace("_", "-"), self.panel or group_panel
        variable = f"CROSSBOOK_{name.upper().replace('-', '_')}" if self.has_variable else None
        return typer.Option(f"--{name}", envvar=variable, rich_help_panel=panel, **self.settings)


def flag(text: str, *, name: str = "", panel: str | None = None, **more: Any) -> _Flag:
    """Declare an option such as `--some-name`, which the variable CROSSBOOK_SOME_NAME also sets."""
    return _Flag(name, True, panel, {"help": text, **more})


def flag_only(text: str, *, name: str = "", panel: str | None = None, **more: Any) -> _Flag:
    """Declare an option with no variable, since a forgotten one would change later orders."""
    return _Flag(name, False, panel, {"help": text, **more})


def argument(metavar: str, text: str | None = None, **more: Any) -> Any:
    return typer.Argument(metavar=metavar, help=text, **more)


class ListsByDefault(TyperGroup):
    """Runs `list` if no subcommand is named, so `crossbook assets` is `crossbook assets list`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        named = bool(args) and (args[0] == "--help" or not args[0].startswith("-"))
        return super().parse_args(ctx, args if named else ["list", *args])


class Commands(typer.Typer):
    """Commands that take flags and groups of flags, and that --help lists in one panel."""

    def __init__(self, panel: str | None = None) -> None:
        super().__init__()
        self._panel = panel

    def command(self, name: str | None = None, **more: Any) -> Callable[[Any], Any]:
        register = super().command(name, rich_help_panel=self._panel, **more)
        return lambda function: register(_with_flat_signature(function))

    def add_group(self, name: str, text: str, **more: Any) -> "Commands":
        """Add a command that has subcommands, such as `assets`, and return it."""
        group = Commands()
        self.add_typer(group, name=name, help=text, rich_help_panel=self._panel, **more)
        return group


def _with_flat_signature(command: Callable[..., T]) -> Callable[..., T]:
    """Wrap a command in a function that has one parameter for each flag, as Typer requires."""

    @wraps(command)
    def call(**values: Any) -> T:
        return _assemble(command, values)

    flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in _flags(command)]
    vars(call)["__signature__"] = inspect.Signature(flat)
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return call


def _is_group(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation)


def _flags(target: Callable[..., object]) -> Iterator[inspect.Parameter]:
    for name, parameter in inspect.signature(target).parameters.items():
        if _is_group(parameter):
            yield from _flags(parameter.annotation)
            continue
        value_type, declared = get_args(parameter.annotation)
        if isinstance(declared, _Flag):
            declared = declared.option(name, getattr(target, "help_panel", None))
        yield parameter.replace(annotation=Annotated[value_type, declared])


def _assemble(target: Callable[..., T], values: dict[str, Any]) -> T:
    arguments = {
        name: _assemble(parameter.annotation, values) if _is_group(parameter) else values[name]
        for name, parameter in inspect.signature(target).parameters.items()
    }
    return target(**arguments)


def fail(message: str, status: int = 1) -> NoReturn:
    """Print an error and exit. `main.py` names the statuses."""
    typer.echo(f"error: {message}", err=True)
    raise typer.Exit(status)


def interrupted(how_to_repeat: str) -> NoReturn:
    """End a command that Ctrl-C stopped after its request may have been sent."""
    fail(f"interrupted, so the outcome is unknown; {how_to_repeat}", 128 + signal.SIGINT)


def read_secret(name: str, value: str | None, file: Path | None) -> str | None:
    """Return the secret that was given as `--name`, or in the file given as `--name-file`."""
    if file is None:
        return value or None
    if value:
        fail(f"--{name} and --{name}-file are both set; keep one", 2)
    try:
        data = file.read_bytes()
        # Windows tools save text as UTF-16, or with a byte order mark.
        text = data.decode(json.detect_encoding(data)).strip()
    except (OSError, UnicodeError) as error:
        fail(f"cannot read --{name}-file {file}: {getattr(error, 'strerror', 'it is not text')}", 2)
    return text or fail(f"--{name}-file {file} is empty", 2)
