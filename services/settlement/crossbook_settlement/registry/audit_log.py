"""Describes the registry's changes for the operator's audit log, leaving out secrets."""

from typing import Any

from crossbook_common.domain.catalog import Feature, MarketState, Scope

_NAMES = {"AddKey": "CreateApiKey", "IssueKey": "CreateApiKey", "RevokeKey": "RevokeApiKey"}
_OMITTED = ("call", "sha256", "extension_base64")


def describe(request: Any) -> tuple[str, dict[str, object]]:
    """Return the name of the request's RPC, and its arguments."""
    details: dict[str, Any] = {}
    for name in request.FIELDS:
        value = getattr(request, name)
        details |= value if isinstance(value, dict) else {name: value}
    if "state" in details:
        details["state"] = MarketState(details["state"]).name.lower()
    for name, kind in (("features", Feature), ("scopes", Scope)):
        if name in details:
            details[name] = [kind(number).name.lower() for number in details[name]]
    name = type(request).__name__
    return _NAMES.get(name, name), {k: v for k, v in details.items() if k not in _OMITTED}
