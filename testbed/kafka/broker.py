"""This module starts and stops Apache Kafka's processes, in KRaft mode."""

import base64
import signal
import subprocess
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from testbed.kafka.jars import java_command
from testbed.stack import eventually, free_port

_TIMESTAMPS = [
    f"-Dorg.slf4j.simpleLogger.{one}"
    for one in ("showDateTime=true", "dateTimeFormat=HH:mm:ss.SSS")
]
_STARTED = "Kafka Server started"
# These are the compose file's settings, but with Kafka's default flush policy.
_COMMON = {
    "listener.security.protocol.map": "BROKER:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "inter.broker.listener.name": "BROKER",
    "controller.listener.names": "CONTROLLER",
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": 1,
}


class BrokerStartError(Exception):
    """A broker did not start. The message is the end of its log."""


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


class KafkaNode:
    """A node is a broker, a controller or both, as its settings say."""

    def __init__(self, folder: Path, settings: Mapping[str, object], *java: str) -> None:
        self._java = [*java_command(), *_TIMESTAMPS, *java]
        folder.mkdir(parents=True, exist_ok=True)
        self._config, self._log = folder / "server.properties", folder / "kafka.out"
        everything = {**_COMMON, "log.dirs": folder / "data", **settings}
        self._config.write_text("".join(f"{name}={value}\n" for name, value in everything.items()))
        self._process: subprocess.Popen[bytes] | None = None

    def format(self, cluster: str, *options: str) -> None:
        arguments = ["format", f"--cluster-id={cluster}", "-c", str(self._config), *options]
        self._run("kafka.tools.StorageTool", arguments)

    def start(self) -> None:
        self._run("kafka.Kafka", [str(self._config)])

    def _run(self, main: str, arguments: Sequence[str]) -> None:
        """Start a Java program, once the node's previous one has exited successfully."""
        if self._process is not None and self._process.wait():
            raise BrokerStartError(self._log.read_text()[-2000:])
        with self._log.open("w") as output:
            command = [*self._java, main, *arguments]
            self._process = subprocess.Popen(command, stdout=output, stderr=output)

    def await_started(self) -> None:
        process = self._process
        assert process is not None

        def settled() -> bool:
            return process.poll() is not None or _STARTED in self._log.read_text()

        eventually(settled, 180, "the broker")
        if process.poll() is not None:
            raise BrokerStartError(self._log.read_text()[-2000:])

    def send_signal(self, number: int) -> None:
        if self._process is not None:
            self._process.send_signal(number)

    def stop(self, number: int = signal.SIGKILL) -> None:
        if self._process is not None:
            self._process.send_signal(number)
            self._process.wait(120)
            self._process = None


@contextmanager
def running_broker(settings: Mapping[str, object] = {}) -> Iterator[str]:
    """Run a broker that is its own controller, and yield its HOST:PORT. Its data is temporary."""
    address, controller = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    alone = {
        "node.id": 1,
        "process.roles": "broker,controller",
        "listeners": f"BROKER://{address},CONTROLLER://{controller}",
        "controller.quorum.voters": f"1@{controller}",
    }
    with tempfile.TemporaryDirectory(prefix="kafka-") as folder:
        node = KafkaNode(Path(folder), {**alone, **settings})
        try:
            node.format(new_cluster_id())
            node.start()
            node.await_started()
            yield address
        finally:
            node.stop()
