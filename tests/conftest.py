import signal
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from testbed.api import Api, Book
from testbed.postgres import Postgres
from testbed.stack import KINDS, Stack
from tests.deploy.containers import require_postgres
from tests.support.history import SHARED_ANSWER_SECONDS

# A shell's background job ignores SIGINT and hands that down, and some tests press Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")
_shared_servers = ExitStack()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send tests that share servers to one worker, which starts them once, and mark the runs on a
    second stack or browser that `make test` leaves out."""
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        kind = params.get("shared_stack")
        item.add_marker(pytest.mark.xdist_group(kind or item.module.__name__))
        is_second_run = kind == "kafka" or params.get("browser") == "firefox"
        if is_second_run and not item.get_closest_marker("both"):
            item.add_marker(pytest.mark.second_run)
        # Starting a Kafka stack for one test or one module takes longer than the tests do.
        if kind is None and "kafka" in params.values() and "adapters" not in item.path.parts:
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(nextitem):
    """The tests of a shared stack run in a row. Left idle after them, it would still poll."""
    if nextitem is not None and "shared_stack" not in nextitem.fixturenames:
        _shared_servers.close()


@pytest.fixture(autouse=True)
def _own_state_folder(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))


@pytest.fixture(scope="session", params=KINDS)
def shared_stack(request, tmp_path_factory):
    """Each stack in turn, with the parameters that it started with. It is audited last."""
    with _shared_servers as servers:
        stack = servers.enter_context(Stack(request.param, tmp_path_factory.mktemp(request.param)))
        stack.configure(answer_seconds=SHARED_ANSWER_SECONDS)
        api = Api(stack.with_http().start_all().target, stack.key)
        servers.callback(stack.audit)
        api.lift_limits()
        yield stack, api.GetParams().params


@pytest.fixture(scope="module")
def exchange(shared_stack):
    """With no order reserve. Other modules trade on it too, so name things with `fresh`."""
    stack, params = shared_stack
    Api(stack.target, stack.key).UpdateParams(params=params)
    return stack


@pytest.fixture(scope="module")
def api(exchange):
    """With the operator's key."""
    operator = Api(exchange.target, exchange.key)
    yield operator
    operator.channel.close()


@pytest.fixture
def forgets(exchange):
    """Whether queries end where the shards' bounds do: the shared Kafka stack has no history."""
    return exchange.kind == "kafka"


@pytest.fixture(scope="module")
def postgres():
    require_postgres()
    with Postgres() as server:
        yield server


@pytest.fixture
def book(api):
    return Book(api)
