"""Declares flags, alone or as dataclasses that commands share, and reports bad ones."""

import inspect
import json
import signal
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from functools import wraps
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import typer

T = TypeVar("T")
DEFAULT_DATA_DIR = Path("crossbook-data")


def grouped(command: Callable[..., T]) -> Callable[..., T]:
    """Decorate a command so that each field of a dataclass parameter becomes one of its flags."""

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
    for parameter in inspect.signature(target).parameters.values():
        yield from _flags(parameter.annotation) if _is_group(parameter) else [parameter]


def _assemble(target: Callable[..., T], values: dict[str, Any]) -> T:
    arguments = {
        name: _assemble(parameter.annotation, values) if _is_group(parameter) else values[name]
        for name, parameter in inspect.signature(target).parameters.items()
    }
    return target(**arguments)


def flag(name: str, text: str, panel: str | None = None, **more: Any) -> Any:
    """Declare the option `--some-name`, which the variable CROSSBOOK_SOME_NAME also sets."""
    variable = f"CROSSBOOK_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", envvar=variable, help=text, rich_help_panel=panel, **more)


def flag_only(name: str, text: str, **more: Any) -> Any:
    """Declare an option with no variable, since a forgotten one would change later orders."""
    return typer.Option(f"--{name}", help=text, **more)


def fail(message: str, status: int = 1) -> NoReturn:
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
