"""The JSON Schema of problem files, for editors. `validate` remains the judge."""

from collections.abc import Mapping
from typing import Any

from pydantic.json_schema import models_json_schema

from robustctl.reader.models import PartSpec
from robustctl.reader.problem import ProblemSpec
from robustctl.reader.schema import Spec

_ENTRY = {"type": ["number", "string"]}
_CONNECT = {
    "type": ["array", "null"],
    "items": {"anyOf": [{"type": "string"}, {"$ref": "#/$defs/PartSpec"}]},
    "description": "Models with named inputs and outputs, and equations such as e = r - y.",
}
# These are resolved before pydantic sees the problem.
_FILE_KEYS = {
    "file": {"type": "string", "description": "A model or a table, relative to this file."},
    "columns": {"type": "array", "items": {"type": "string"}},
    "channel": {"type": ["integer", "string", "object", "array"]},
    "variable": {"type": "string", "description": "Which of the file's models to take."},
    "names": {"type": "object", "additionalProperties": {"type": "string"}},
    "ignore": {"type": ["array", "string"], "items": {"type": "string"}},
    "sheet": {"type": ["integer", "string"]},
    "lag": {"enum": ["negative", "positive"]},
}


def json_schema(schemas: Mapping[str, type[ProblemSpec]]) -> dict[str, Any]:
    """One method's schema, or for several a schema that chooses among them by `method`."""
    specs: list[type[Spec]] = [*schemas.values(), PartSpec]
    references, whole = models_json_schema([(each, "validation") for each in specs])
    definitions = {name: _with_shorthand(each) for name, each in whole["$defs"].items()}
    branches = [
        {
            "if": {"properties": {"method": {"const": name}}, "required": ["method"]},
            "then": references[schema, "validation"],
        }
        for name, schema in schemas.items()
    ]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "robustctl problem",
        "type": "object",
        "properties": {"method": {"enum": list(schemas)}},
        "allOf": branches if len(branches) > 1 else [branches[0]["then"]],
        "$defs": definitions,
    }


def _with_shorthand(definition: dict[str, Any]) -> dict[str, Any]:
    keys = definition.get("properties", {})
    if "tf" in keys:
        keys = keys | {"connect": _CONNECT}
        if definition.get("title") == "PartSpec":
            return definition | {"properties": keys | _FILE_KEYS}
        model = {key: value for key, value in definition.items() if key != "required"}
        return {"anyOf": [model | {"properties": keys | _FILE_KEYS}, keys["tf"]]}
    if "range" in keys and "nominal" in keys:
        ends = {"type": ["array", "string"], "items": _ENTRY, "maxItems": 2}
        return {"anyOf": [definition, ends]}
    if keys.keys() == {"start", "range"}:
        return {"anyOf": [definition, keys["start"], keys["range"]]}
    if definition.get("title", "").endswith("StructureSpec"):
        return {"anyOf": [definition, keys["type"]]}
    return {"anyOf": [definition, _ENTRY]} if keys.keys() == {"radius", "centre"} else definition
