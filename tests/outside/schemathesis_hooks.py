"""Keeps generated requests on loopback and quick, and leads some of them to things that exist."""

import os
import zlib

import schemathesis


@schemathesis.hook
def before_call(_context: schemathesis.HookContext, case: schemathesis.Case, _options: dict[str, object]) -> None:
    if isinstance(case.body, dict) and isinstance(case.body.get("destination"), str):
        case.body["destination"] = os.environ["RECEIVER_URL"]
    if "wait" in case.query:
        case.query["wait"] = 0
    is_lucky = zlib.crc32(ascii(case.path_parameters).encode()) % 4 != 0
    if is_lucky and "org" in case.path_parameters:
        case.path_parameters["org"] = "acme"
