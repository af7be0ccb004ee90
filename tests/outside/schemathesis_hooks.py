"""Keeps generated requests on loopback and quick, and leads most of them to things that exist."""

import os
import zlib
from typing import Any

import schemathesis

EXISTING = {"eventHooks": os.environ["HOOK"], "deliveries": os.environ["DELIVERY"], "events": "1", "suborgs": "shop"}


@schemathesis.hook
def before_call(_context: schemathesis.HookContext, case: "schemathesis.Case[Any]", _options: dict[str, Any]) -> None:
    body = case.body if isinstance(case.body, dict) else {}
    path = case.path_parameters
    if isinstance(body.get("destination"), str):
        body["destination"] = os.environ["RECEIVER_URL"]
    if "wait" in case.query:
        case.query["wait"] = 0
    if case.path.startswith("/v1/orgs/") or case.method == "DELETE":
        if path.get("id") in ("acme", *EXISTING.values()):
            path["id"] = "other"
    elif "org" in path and zlib.crc32(ascii([path, body]).encode()) % 8 != 0:
        path["org"] = "acme"
        if "id" in path:
            path["id"] = EXISTING[case.path.split("/")[4]]
        if "type" in body:
            body["type"] = "test"
