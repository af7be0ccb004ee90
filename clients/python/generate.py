"""Writes models.py, routes.py and async_routes.py from the OpenAPI file. With --check, fails if they would change."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
DESCRIPTION = HERE.parents[1] / "openapi/openapi.json"
NOTICE = "# Generated from the OpenAPI file by generate.py. Do not edit.\n"
PLAIN_TYPES = {
    "string": "str",
    "integer": "int",
    "number": "float",
    "boolean": "bool",
    "object": "dict[str, Any]",
    "null": "None",
}
ROUTES_START = '''"""Every route of the API that answers with JSON."""

from typing import Any, Literal, cast
from uuid import UUID

from . import models
from ._transport import {Async}Transport, segment


class {Async}Routes:
    """A refusal raises an `ApiError`, and nothing is repeated."""

    def __init__(self, transport: {Async}Transport) -> None:
        self._send = transport.send
'''

Json = dict[str, Any]


def run(*command: str, given: str = "") -> str:
    return subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True, cwd=HERE).stdout


def models() -> str:
    return run(
        *("datamodel-codegen", "--input", str(DESCRIPTION), "--input-file-type", "openapi"),
        *("--output-model-type", "typing.TypedDict", "--target-python-version", "3.11"),
        *("--enum-field-as-literal", "all", "--no-use-closed-typed-dict", "--formatters", "builtin"),
        *("--custom-file-header", '"""The shapes of requests and answers."""'),
    )


def annotation(schema: Json) -> str:
    if "$ref" in schema:
        return "models." + str(schema["$ref"]).rsplit("/")[-1]
    if "oneOf" in schema:
        return " | ".join(annotation(each) for each in schema["oneOf"])
    if "enum" in schema:
        return f"Literal{schema['enum']}"
    return f"list[{annotation(schema['items'])}]" if schema["type"] == "array" else PLAIN_TYPES[schema["type"]]


def snake_case(name: str) -> str:
    return re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), name)


def method(path: str, verb: str, operation: Json, is_async: bool) -> str:
    answer = operation["responses"].get("200", {}).get("content")
    if answer is not None and "application/json" not in answer:
        return ""
    returns = annotation(answer["application/json"]["schema"]) if answer else "None"
    parameters = ["self"] + [f"{each['name']}: str | UUID" for each in operation["parameters"] if each["in"] == "path"]
    target = re.sub(r"\{(\w+)\}", r"{segment(\1)}", path)
    arguments = [repr(verb.upper()), ("f" if target != path else "") + repr(target)]
    if "requestBody" in operation:
        media_type, body = next(iter(operation["requestBody"]["content"].items()))
        parameters.append(f"body: {annotation(body['schema'])}")
        arguments += ["body=body"] + ([] if media_type == "application/json" else [f"media_type={media_type!r}"])
    if query := [each for each in operation["parameters"] if each["in"] == "query"]:
        parameters += ["*"] + [f"{snake_case(q['name'])}: {annotation(q['schema'])} | None = None" for q in query]
        arguments.append("query={" + ", ".join(f"{q['name']!r}: {snake_case(q['name'])}" for q in query) + "}")
    call = f"{'await ' if is_async else ''}self._send({', '.join(arguments)})"
    return f'''
    {"async " if is_async else ""}def {operation["operationId"]}({", ".join(parameters)}) -> {returns}:
        """{operation["summary"]}."""
        {f"return cast({returns}, {call})" if answer else call}
'''


def routes(is_async: bool) -> str:
    paths = json.loads(DESCRIPTION.read_text(encoding="utf-8"))["paths"]
    methods = (method(path, verb, each, is_async) for path, item in paths.items() for verb, each in item.items())
    return ROUTES_START.format(Async="Async" if is_async else "") + "".join(methods)


def main() -> None:
    for name, source in [("models.py", models()), ("routes.py", routes(False)), ("async_routes.py", routes(True))]:
        file = HERE / "src/hooklog" / name
        tidy = run("ruff", "format", "--no-cache", "--stdin-filename", str(file), given=NOTICE + source)
        if "--check" not in sys.argv:
            file.write_text(tidy, encoding="utf-8")
        elif file.read_text(encoding="utf-8") != tidy:
            sys.exit(f"{name} has drifted from the OpenAPI file; run clients/python/generate.py")


if __name__ == "__main__":
    main()
