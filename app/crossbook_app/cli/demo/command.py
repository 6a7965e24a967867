"""`crossbook demo` runs a temporary embedded exchange, and a client that trades on it."""

import asyncio
import os
import secrets
import shlex
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text

from crossbook.async_client import AsyncClient
from crossbook.transport.connection import DEFAULT_ADDRESS
from crossbook_app.cli.demo import story, traffic
from crossbook_app.cli.flags import demo_key
from crossbook_app.cli.flags.addresses import host_and_port
from crossbook_app.cli.flags.gateway import AllowPlaintext
from crossbook_app.cli.flags.options import RUN, Commands, fail, flag, flag_only
from crossbook_app.cli.terminal.output import print_lines
from crossbook_bus.errors import Fault
from crossbook_bus.runtime.process import Process, ProcessSettings, run
from crossbook_gateway.settings import GatewaySettings

app = Commands(RUN)
_VISITOR = "bob"


@app.command()
def demo(
    serve: Annotated[bool, flag_only("Then go on serving until Ctrl-C.")] = False,
    listen: Annotated[str, flag("With --serve: HOST:PORT for gRPC.")] = DEFAULT_ADDRESS,
    http_listen: Annotated[
        str | None, flag("With --serve: HOST:PORT for the page and HTTP.")
    ] = None,
    lively: Annotated[bool, flag_only("With --serve: keep three markets moving.")] = False,
    allow_plaintext: AllowPlaintext = False,
) -> None:
    """Show some trading on a throwaway exchange."""
    from crossbook_app.serve.embedded import EmbeddedSettings, run_embedded
    from crossbook_history.database import file_url

    host, port = host_and_port("listen", listen) if serve else ("127.0.0.1", 0)
    if port and _is_taken(host, port):
        print_lines(Text(f"{listen} is taken, so this demo uses a free port.", "yellow"), "")
        port = 0
    http = _http_address(http_listen) if serve and http_listen else None
    key = secrets.token_hex(24)
    try:
        gateway = GatewaySettings(host, port, key, http=http, allow_plaintext=allow_plaintext)
    except Fault as fault:
        fail(str(fault), 2)

    async def run_client(serving: "asyncio.Future[str]", stopping: asyncio.Event) -> None:
        bound_host, _, bound_port = (await serving).rpartition(":")
        address = _reachable(bound_host.strip("[]"), int(bound_port))
        async with AsyncClient(address, key) as client:
            await story.run(client)
            if not serve:
                print_lines(f"To trade on it yourself: {_this_command()} demo --serve")
                stopping.set()
                return
            simulators = await traffic.open_markets(client) if lively else []
            page_lines = await _page_instructions(client, http) if http else []
            with _announce(address, key, page_lines):
                await traffic.keep_moving(simulators, stopping)

    async def main(process: Process) -> None:
        serving = asyncio.get_running_loop().create_future()
        settings = EmbeddedSettings(Path(folder), gateway, file_url(Path(folder)))
        async with asyncio.TaskGroup() as group:
            client_task = group.create_task(run_client(serving, process.stopping))
            await run_embedded(process, settings, serving.set_result)
            client_task.cancel()

    with tempfile.TemporaryDirectory(prefix="crossbook-demo-") as folder:
        status = run("demo", ProcessSettings(log_level="error"), main)
    if serve and not status:
        print_lines("\nStopped. The example exchange is gone; `crossbook up` runs one that lasts.")
    raise typer.Exit(status)


async def _page_instructions(client: AsyncClient, http: tuple[str, int]) -> list[Text]:
    """Create a key for the visitor, and return the lines that say how to open the page."""
    key = (await client.create_key(_VISITOR, label="demo page")).key
    return [
        Text(),
        Text(f"Or open the page, and paste {_VISITOR}'s key there to trade:"),
        Text(),
        Text(f"  http://{_reachable(*http)}/", "bold cyan"),
        Text(f"  {key}", "cyan"),
    ]


@contextmanager
def _announce(address: str, key: str, page_lines: list[Text]) -> Iterator[None]:
    """Share the operator's key while the demo serves, and print commands to try."""
    with ExitStack() as stack:
        # The other terminal may have CROSSBOOK_ADDRESS set, if this one has.
        usual = address == DEFAULT_ADDRESS and "CROSSBOOK_ADDRESS" not in os.environ
        flags = "" if usual else f" --address {address}"
        try:
            stack.enter_context(demo_key.shared(address, key))
        except OSError:
            flags += f" --key {key}"
        story.heading(f"Serving on {address} until Ctrl-C")
        print_lines("Try these in another terminal, in this folder:", "")
        for words in story.SUGGESTED_COMMANDS:
            print_lines(Text(f"  {_this_command()} {words}{flags}", "cyan"))
        print_lines(*page_lines)
        yield


def _reachable(host: str, port: int) -> str:
    host = "127.0.0.1" if host in ("0.0.0.0", "::") else host
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _http_address(listen: str) -> tuple[str, int]:
    """Return a free address, never port 0, since the gateway does not report its HTTP port."""
    host, port = host_and_port("http-listen", listen)
    if port and not _is_taken(host, port):
        return host, port
    try:
        with _bound(host, 0) as probe:
            free: int = probe.getsockname()[1]
    except OSError as error:
        fail(f"cannot listen on {listen}: {error.strerror}")
    if port:
        print_lines(Text(f"{listen} is taken, so the page uses a free port.", "yellow"), "")
    return host, free


def _bound(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family)


def _is_taken(host: str, port: int) -> bool:
    try:
        _bound(host, port).close()
    except OSError:
        return True
    return False


def _this_command() -> str:
    """Return the command that runs this installation from a new shell in the same folder."""
    program = Path(sys.argv[0]).absolute()
    if program.name == "__main__.py":
        return f"{shlex.quote(sys.executable)} -m crossbook"
    if program.is_relative_to(Path.cwd()) and program.parent != Path.cwd():
        return shlex.quote(str(program.relative_to(Path.cwd())))
    # An activated environment is on this shell's path only.
    on_path = shutil.which(program.name) == str(program) and "VIRTUAL_ENV" not in os.environ
    return program.name if on_path else shlex.quote(str(program))
