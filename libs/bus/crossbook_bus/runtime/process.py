"""The lifecycle that every service's process shares: logging, health, signals and shutdown."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from importlib.metadata import version

import structlog

from crossbook_bus import shard
from crossbook_bus.errors import Fault
from crossbook_bus.runtime import metrics
from crossbook_bus.runtime.health import Health, serve_http

BUILD = "plain" if shard.__file__.endswith(".py") else "compiled"
# A drain after SIGTERM may take this long. Every answered command is in the log, so a drain that is
# cut short loses nothing.
_DRAIN_SECONDS = 20
_DRAIN_SECONDS_WHEN_UNREADY = 3
_logger = structlog.get_logger()


@dataclass(frozen=True)
class ProcessSettings:
    metrics_listen: tuple[str, int] | None = None
    log_level: str = "info"
    stuck_seconds: float = 30


class Process:
    def __init__(self, health: Health) -> None:
        self.health = health
        self.stopping = asyncio.Event()
        # Until it is serving, a process has nothing to drain.
        self.serving = False

    def mark_serving(self) -> None:
        self.serving = True
        self.health.report("process")


class _LibraryLogHandler(logging.Handler):
    """Forwards the logs of asyncio, gRPC and Python's warnings to structlog."""

    def emit(self, record: logging.LogRecord) -> None:
        report = _logger.error if record.levelno >= logging.ERROR else _logger.warning
        report("library", source=record.name, reason=record.getMessage(), exc_info=record.exc_info)


def configure_logs(level: str) -> None:
    """Log JSON lines to stderr, or readable lines if it is a terminal."""
    terminal = sys.stderr.isatty()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%H:%M:%S" if terminal else "iso", utc=not terminal),
            structlog.processors.format_exc_info,
            structlog.dev.ConsoleRenderer() if terminal else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_LibraryLogHandler()])
    logging.captureWarnings(True)
    # The adapters report each outage in one line; aiokafka would add one for every connection.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL + 1)


def run(
    service: str, settings: ProcessSettings, main: Callable[[Process], Coroutine[None, None, None]]
) -> int:
    """Run `main` until it ends, and return the exit status."""
    import uvloop  # noqa: PLC0415 (a client-only install lacks it)

    configure_logs(settings.log_level)
    # Orders are many, long-lived and seldom garbage, so the collector should seldom walk them.
    gc.set_threshold(100_000, 20, 20)
    metrics.BUILD.labels(service, version("crossbook"), BUILD).set(1)
    _logger.info("starting", service=service, version=version("crossbook"), build=BUILD)
    try:
        uvloop.run(_supervise(settings, main))
    except Exception as error:
        cause = first_cause(error)
        unexpected = None if isinstance(cause, Fault) else cause
        _logger.critical("stopped", reason=str(cause), exc_info=unexpected)
        return 1
    _logger.info("stopped")
    return 0


def first_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


async def _supervise(
    settings: ProcessSettings, main: Callable[[Process], Coroutine[None, None, None]]
) -> None:
    loop = asyncio.get_running_loop()
    process = Process(Health(settings.stuck_seconds))
    process.health.report("process", unready="starting")
    if settings.metrics_listen is not None:
        serve_http(process.health, *settings.metrics_listen)
    heartbeat = asyncio.create_task(process.health.heartbeat())
    work = asyncio.create_task(main(process))

    def stop() -> None:
        timeout = _DRAIN_SECONDS_WHEN_UNREADY if process.health.why_unready() else _DRAIN_SECONDS
        if process.stopping.is_set() or not process.serving:
            timeout = 0
        process.health.report("process", unready="stopping")
        process.stopping.set()
        loop.call_later(timeout, work.cancel)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    await asyncio.wait([work])
    heartbeat.cancel()
    if not work.cancelled():
        work.result()
