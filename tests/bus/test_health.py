import asyncio
import time
import urllib.error
import urllib.request

import pytest

from crossbook_bus.runtime.health import Health, serve_http
from testbed.stack import free_port


async def test_a_blocked_event_loop_fails_the_health_check():
    health, port = Health(stuck_seconds=0.2), free_port()
    serve_http(health, "127.0.0.1", port)
    heartbeat = asyncio.create_task(health.heartbeat())
    await asyncio.sleep(0)

    time.sleep(0.3)

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="503") as caught:
        opener.open(f"http://127.0.0.1:{port}/healthz")
    assert b"the event loop has been blocked" in caught.value.read()
    async with asyncio.timeout(30):
        while health.why_stuck():
            await asyncio.sleep(0.01)
    heartbeat.cancel()
