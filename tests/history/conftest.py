import pytest

from testbed.api import Api
from testbed.stack import Stack
from tests.app.conftest import cli, instrument, offline  # noqa: F401
from tests.support.history import SHARED_ANSWER_SECONDS

BOUNDS = {"closed_order_history": 5, "fill_history": 5, "trade_history": 3}


@pytest.fixture(scope="module", params=["embedded on SQLite", "kafka on PostgreSQL"])
def exchange(request, tmp_path_factory):
    """An exchange whose shards keep few recent rows, so most rows are soon only in the history."""
    kind = request.param.split()[0]
    with Stack(kind, tmp_path_factory.mktemp(kind), partitions=2) as stack:
        stack.configure(answer_seconds=SHARED_ANSWER_SECONDS)
        if kind == "kafka":
            stack.configure(database=request.getfixturevalue("postgres").new_database())
        api = Api(stack.start_all().target, stack.key)
        api.lift_limits()
        api.UpdateParams(params=BOUNDS)
        yield stack
        stack.audit()
        stack.check_logs()
