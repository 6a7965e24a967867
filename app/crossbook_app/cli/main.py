"""Gathers the commands, and turns every error into one line and an exit status."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from crossbook.errors import CrossbookError, InvalidInput, Refused, Unavailable

# Modules are loaded in this order until one has the command, so that trading does not wait for a
# server's imports.
_MODULES = (
    "trader.trading",
    "trader.market_data",
    "trader.history",
    "admin.halt",
    "admin.funds",
    "admin.assets",
    "admin.markets",
    "admin.params",
    "admin.keys",
    "admin.apply",
    "trader.submit",
    "operations.serve",
    "demo.command",
    "operations.audit",
    "operations.repair",
    "operations.migrate",
)
# An install for a trader lacks these modules, and Windows has no fcntl.
_SERVER_ONLY = ("aiohttp", "aiokafka", "fcntl", "sqlalchemy", "uvloop", "wasmtime")
REFUSED, BAD_INPUT, NO_ANSWER = 1, 2, 3


class _LazyCommands(TyperGroup):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._unloaded = list(_MODULES)

    def _load(self, wanted: str | None) -> None:
        while self._unloaded and wanted not in self.commands:
            module = import_module(f"crossbook_app.cli.{self._unloaded.pop(0)}")
            self.commands.update(typer.main.get_group(module.app).commands)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        self._load(cmd_name)
        return super().get_command(ctx, cmd_name)

    def list_commands(self, ctx: Any) -> list[str]:
        self._load(None)
        return super().list_commands(ctx)


# Pretty exceptions are off, since a traceback's locals could show a key.
app = typer.Typer(cls=_LazyCommands, add_completion=False, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        from crossbook_bus.runtime.process import BUILD

        typer.echo(f"crossbook {version('crossbook')} ({BUILD} build)")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", help="Print the version.", callback=_print_version, is_eager=True
)


@app.callback()
def _crossbook(version: Annotated[bool, _VERSION] = False) -> None:
    """Crossbook, a spot exchange. New here? Run `crossbook demo`."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    # gRPC's own log lines would repeat, unstructured, what the commands report.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    args = sys.argv[1:] if arguments is None else arguments
    try:
        sys.exit(app(args or ["--help"], prog_name="crossbook", standalone_mode=False) or 0)
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        hint = f" See `{context.command_path} --help`." if context else ""
        _exit_with_error(f"{error.format_message()}{hint}", error.exit_code)
    except Unavailable as error:
        _exit_with_error(str(error), NO_ANSWER)
    except InvalidInput as error:
        _exit_with_error(str(error), BAD_INPUT)
    except CrossbookError as error:
        reason = f" ({error.reason})" if isinstance(error, Refused) else ""
        _exit_with_error(f"{error}{reason}", REFUSED)
    except ModuleNotFoundError as error:
        if (missing := str(error.name).partition(".")[0]) not in _SERVER_ONLY:
            raise
        _exit_with_error(
            f"this needs {missing}, which is not installed. The client's commands run anywhere; "
            "for the others, use Linux, and install with: pip install '.[server]'",
            BAD_INPUT,
        )
    except UnicodeEncodeError as error:
        _exit_with_error(f"{error.object!a} is not valid text", BAD_INPUT)


def _exit_with_error(message: str, status: int) -> NoReturn:
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(message.split()))
    typer.echo(f"error: {line}", err=True)
    sys.exit(status)
