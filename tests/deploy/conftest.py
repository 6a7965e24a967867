import pytest

from testbed.api import Api
from testbed.stack import eventually
from tests.deploy.compose import Compose
from tests.deploy.containers import ALL_SERVICES, documented, require


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    """Run the equivalent of `docker compose up --scale matcher=3`, without the monitoring."""
    require("redis-server", "redis-cli")
    with Compose(tmp_path_factory.mktemp("compose")) as host:
        for service in ALL_SERVICES:
            host.up(service, scale=3 if service == "matcher" else 1)
        host.await_healthy(*(name for service in ALL_SERVICES for name in host.replicas[service]))
        eventually(lambda: sorted(map(len, host.matcher_shards())) == [2, 3, 3])
        print_key = documented("deployment.md", "docker compose exec gateway cat")
        host.key = host.execute(*print_key[3:]).stdout.strip()
        yield host


@pytest.fixture(scope="module")
def api(compose):
    operator = Api(compose.target, compose.key)
    operator.lift_limits()
    yield operator
    operator.channel.close()
