"""These helpers are for tests of the HTTP and WebSocket APIs."""

import asyncio

import pytest

from testbed.web import HttpError


def refusal(call, *arguments, **params):
    """Expect the call to be refused, and return the status, the code and the message."""
    with pytest.raises(HttpError) as caught:
        call(*arguments, **params)
    status, body, _ = caught.value.answer
    return status, body["code"], f"{body['msg']} {body.get('detail', '')}".strip()


def part(shown, *names):
    return tuple(shown[name] for name in names)


async def until(socket, is_last):
    """Return the socket's messages, up to and including the first for which `is_last` holds."""
    seen = []
    async with asyncio.timeout(30):
        while not seen or not is_last(seen[-1]):
            seen.append(await socket.receive_json())
    return seen


async def ask(socket, method, params=None, number=7):
    await socket.send_json({"id": number, "method": method, "params": params})
    return (await until(socket, lambda one: isinstance(one, dict) and "id" in one))[-1]


async def closing(socket):
    """Return the code and the reason with which the gateway closes the socket."""
    async with asyncio.timeout(30):
        while isinstance((message := await socket.receive()).data, str):
            pass
    return message.data, message.extra
