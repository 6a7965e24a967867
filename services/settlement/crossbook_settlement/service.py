"""Defines the settlement service, whose replicas also host the registry shard."""

from crossbook_bus.runtime.service import Service
from crossbook_common.sharding import REGISTRY, ROLES, SETTLEMENT
from crossbook_settlement.core import Settlement
from crossbook_settlement.registry.core import Registry

SERVICE = Service(
    ROLES,
    {SETTLEMENT: Settlement, REGISTRY: Registry},
    {
        "requests_in_flight": "Requests that another shard has yet to answer.",
        "waiting_commands": "Commands waiting for their account's requests in flight.",
        "transfers_total": "Transfers made between accounts.",
    },
)
