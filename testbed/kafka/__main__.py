"""`python -m testbed.kafka COMMAND` runs a shell command beside a broker, with its exit status."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

from testbed.kafka.broker import BrokerStartError, running_broker
from testbed.kafka.jars import MissingPrerequisite


def main(command: str) -> int:
    with running_broker() as address:
        print(f"Apache Kafka is on {address}", file=sys.stderr)
        environment = {**os.environ, "CROSSBOOK_TEST_KAFKA": address}
        # The command gets its own process group, so that a signal reaches more than its shell.
        with subprocess.Popen(command, shell=True, env=environment, start_new_session=True) as run:
            try:
                status = run.wait()
            except KeyboardInterrupt:
                with suppress(ProcessLookupError):
                    os.killpg(run.pid, signal.SIGINT)
                with suppress(subprocess.TimeoutExpired):
                    run.wait(20)
                with suppress(ProcessLookupError):
                    os.killpg(run.pid, signal.SIGKILL)
                raise
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1].strip():
        sys.exit('error: name a command to run, such as: make on-kafka RUN="make test"')
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        sys.exit(main(sys.argv[1]))
    except MissingPrerequisite as missing:
        sys.exit(f"error: {missing}")
    except BrokerStartError as error:
        sys.exit(f"error: the broker did not start:\n{error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
