"""This module asserts that a gRPC call is refused."""

from contextlib import contextmanager

import grpc
import pytest

from testbed.api import reason_of


@contextmanager
def refused(reason, saying=""):
    with pytest.raises(grpc.RpcError) as caught:
        yield
    assert reason_of(caught.value) == reason, caught.value.details()
    assert saying in caught.value.details()
