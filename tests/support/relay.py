"""This relay forwards gRPC calls to a real gateway, and lets a test lose or alter the responses."""

from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf.message_factory import GetMessageClass

from testbed.api import METHODS, OPTIONS


class Lost(Exception):
    """Raise this to send the client UNAVAILABLE in place of a response, after the gateway acted."""


def _is_empty_batch(name, message):
    return name == "Submit" and not getattr(message, "commands", getattr(message, "results", ()))


class Relay(grpc.GenericRpcHandler):
    def __init__(self, target):
        # Both are keyed by method. A tamperer is called with each response's number and the
        # response, which it may change. It may also raise Lost.
        self.requests, self.tamperers = defaultdict(list), {}
        self._answers = Counter()
        self._channel = grpc.insecure_channel(target, OPTIONS)
        self._server = grpc.server(ThreadPoolExecutor(16), [self])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop(0).wait()
        self._channel.close()

    def tamper(self, name, tamperer):
        self._answers[name], self.tamperers[name] = 0, tamperer

    def lose(self, name, numbers):
        """Lose the method's responses that have these numbers, counting from 0 from now on."""

        def tamperer(number, _):
            if number in numbers:
                raise Lost

        self.tamper(name, tamperer)

    def service(self, details):
        method = METHODS[details.method.rpartition("/")[2]]
        name, request_type = method.name, GetMessageClass(method.input_type)
        response_type = GetMessageClass(method.output_type)
        coders = (request_type.SerializeToString, response_type.FromString)
        forward = self._channel.stream_stream(details.method, *coders)

        def noted(requests):
            for request in requests:
                if not _is_empty_batch(name, request):
                    self.requests[name].append(request)
                yield request

        def relay(requests, context):
            metadata = [item for item in context.invocation_metadata() if item[0] != "user-agent"]
            call = forward(noted(requests), metadata=metadata)
            context.add_callback(call.cancel)
            try:
                for response in call:
                    if _is_empty_batch(name, response):
                        yield response
                        continue
                    number = self._answers[name]
                    self._answers[name] += 1
                    self.tamperers.get(name, lambda *_: None)(number, response)
                    yield response
            except Lost:
                context.abort(grpc.StatusCode.UNAVAILABLE, "the answer was lost")
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata() or ())
                context.abort(error.code(), error.details())

        return grpc.stream_stream_rpc_method_handler(
            relay, request_type.FromString, response_type.SerializeToString
        )
