"""A bare grpc.aio server that answers each command with an order. It is the baseline for gRPC."""

import sys
from collections.abc import AsyncIterator

import grpc
import uvloop

from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import trading_pb2_grpc, types_pb2


def _order(place: api.PlaceOrderRequest) -> types_pb2.Order:
    return types_pb2.Order(
        account=place.account,
        order_id=place.order_id,
        base_denom=place.base_denom,
        quote_denom=place.quote_denom,
        side=place.side,
        price=place.price,
        quantity=place.quantity,
        remaining_quantity=place.quantity,
        status=types_pb2.ORDER_STATUS_OPEN,
    )


class Echo(trading_pb2_grpc.TradingServicer):
    async def PlaceOrder(self, request: api.PlaceOrderRequest, _: object) -> api.PlaceOrderResponse:
        return api.PlaceOrderResponse(order=_order(request))

    async def Submit(
        self, requests: AsyncIterator[api.SubmitRequest], _: object
    ) -> AsyncIterator[api.SubmitResponse]:
        async for request in requests:
            results = [api.Result(order=_order(command.place)) for command in request.commands]
            yield api.SubmitResponse(results=results)


async def serve(address: str) -> None:
    server = grpc.aio.server()
    trading_pb2_grpc.add_TradingServicer_to_server(Echo(), server)  # type: ignore[abstract]
    server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    uvloop.run(serve(sys.argv[1]))
