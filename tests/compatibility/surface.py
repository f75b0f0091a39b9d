"""Describes the public surface of the code that is imported, as a sorted list of facts. It needs no server."""

import inspect as python
import json
import re
import tempfile
from collections import defaultdict
from importlib import resources
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_type_hints

import typer
from msgspec import Struct, inspect
from typer.testing import CliRunner

from tests.compatibility import internals
from tests.compatibility.facts import Fact
from tests.compatibility.shapes import (
    BOTH,
    INPUT,
    OUTPUT,
    alternatives,
    class_of,
    default,
    describe,
    members,
    one_of,
    within,
)
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import decode
from tiepoint_proto.station_file import load_stations

STATION_FILE = Path(__file__).with_name("files") / "station.toml"
_EVIDENCE = Path(__file__).parents[1] / "formats" / "evidence-1.gz"


def surface():
    parts = (_command_line, _printed_json, _routes, _events, _files, _metrics, _csv_columns, _python_names)
    return sorted({fact for part in parts for fact in part()})


# The command line


def _command_line():
    return _command("command tiepoint", typer.main.get_command(internals.app))


def _command(place, command):
    yield Fact(place, "exists")
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for number, argument in enumerate(arguments, 1):
        yield from _parameter(f"{place} argument-{number}", argument)
    for option in command.params:
        if option not in arguments:
            for spelling in option.opts:
                yield from _parameter(f"{place} {spelling}", option)
            for spelling in option.secondary_opts:
                yield Fact(f"{place} {spelling}", "takes", "no value")
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{place} {name}", subcommand)


def _parameter(place, parameter):
    if getattr(parameter, "is_flag", False):
        yield Fact(place, "takes", "no value")
    else:
        yield Fact(place, "takes", _typed_as(inspect.type_info(parameter.type_descriptor.annotation)))
    if parameter.required:
        yield Fact(place, "required")
    if parameter.multiple or parameter.nargs == -1:
        yield Fact(place, "can be repeated")
    if parameter.min is not None:
        yield Fact(place, "at least", str(parameter.min))
    if parameter.max is not None:
        yield Fact(place, "at most", str(parameter.max))
    variables = [parameter.envvar] if isinstance(parameter.envvar, str) else parameter.envvar or []
    for variable in variables:
        yield Fact(place, f"is read from {variable}")
    if parameter.default is not None:
        yield from default(place, str(parameter.default) if isinstance(parameter.default, Path) else parameter.default)


def _typed_as(shape):
    """What the user types for one value."""
    if isinstance(shape, inspect.CollectionType):
        return _typed_as(shape.item_type)
    is_path = getattr(shape, "cls", None) is Path
    return "text" if is_path else one_of(word for each in members(shape) for word in alternatives(each))


# What --json prints

_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "table"}


def _printed_json():
    """From the struct where there is one. What is built as a dict is taken from a real run."""
    for place, (kind, without) in internals.PRINTED.items():
        yield from describe(place, kind, OUTPUT, without)
    points = [point for profile in _shipped("profiles") for point in _run("points", "--profile", profile)]
    yield from _keys_seen("json points[]", points)
    yield from _keys_seen(
        "json replay(--what-if)", [_run("replay", "--evidence", _EVIDENCE, "--what-if", STATION_FILE)]
    )
    with tempfile.TemporaryDirectory() as folder:
        internals.DataFolder(Path(folder)).create()
        yield from _keys_seen("json status", [_run("status", "--data", folder)])


def _run(*arguments):
    no_servers = dict.fromkeys(("TIEPOINT_DATA", "TIEPOINT_NATS", "TIEPOINT_DB"))
    done = CliRunner().invoke(internals.app, [*map(str, arguments), "--json"], env=no_servers, catch_exceptions=False)
    return json.loads(done.stdout)


def _keys_seen(place, tables):
    """Only the outermost keys, with the types that they had in these runs."""
    types = defaultdict(list)
    for table in tables:
        for key, value in table.items():
            types[key].append("null" if value is None else _JSON_TYPES[type(value)])
    for key, seen in types.items():
        yield Fact(f"{place}.{key}", "gives", one_of(seen))
        if len(seen) < len(tables):
            yield Fact(f"{place}.{key}", "may be absent")


# HTTP

_SCHEMA_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
    "minLength": "length at least",
    "maxLength": "length at most",
    "pattern": "matches",
}


def _routes():
    """The parameters are those of the OpenAPI description. The bodies are the types of the handlers."""
    application = internals.application(None)
    paths = application.openapi_schema.to_schema()["paths"]
    handlers = {
        (route.path_format, method): handler
        for route in application.routes
        for handler in route.route_handlers
        for method in handler.http_methods
    }
    for (path, method), handler in handlers.items():
        is_public = path in paths or path == "/api/v1/openapi.json"
        if not is_public or method == "OPTIONS":
            continue
        place = f"route {path} {method}"
        yield Fact(place, "answers with", str(handler.status_code))
        if operation := paths.get(path, {}).get(method.lower()):
            for parameter in operation.get("parameters", ()):
                yield from _http_parameter(place, parameter)
            for media_type in operation["responses"][str(handler.status_code)].get("content", ()):
                yield Fact(place, f"answers in {media_type}")
            yield from _bodies(place, handler.parsed_fn_signature)


def _http_parameter(route, parameter):
    place, schema = f"{route} {parameter['in']}:{parameter['name']}", parameter["schema"]
    forms = [schema, *schema.get("oneOf", ())]
    choices = [json.dumps(choice) for form in forms for choice in form.get("enum", ())]
    types = [form["type"].replace("string", "text") for form in forms if "type" in form]
    yield Fact(place, "takes", one_of(choices or types))
    if parameter["required"]:
        yield Fact(place, "required")
    if "default" in schema:
        yield from default(place, schema["default"])
    for form in forms:
        for key in form.keys() & _SCHEMA_BOUNDS.keys():
            yield Fact(place, _SCHEMA_BOUNDS[key], str(form[key]))


def _bodies(route, signature):
    if request := signature.parameters.get("data"):
        yield Fact(f"{route} request", "required")
        yield from describe(f"{route} request", request.annotation, INPUT)
    response = signature.return_type
    if hasattr(response.origin or response.annotation, "to_asgi_response"):
        # Litestar's Response[T] has the body T. A stream says nothing of its body.
        if not response.inner_types:
            return
        response = response.inner_types[0]
    if response.annotation is not bytes:
        yield from describe(f"{route} response", response.annotation, OUTPUT)


# Events, files, metrics and the audit's CSV


def _events():
    """An event is an input too: what a release has stored is read by every later one."""
    yield from describe("envelope", internals.Envelope[Any], BOTH)
    for kind in internals.KINDS:
        yield from describe("event", kind, BOTH)
        yield Fact(f"event({kind.kind()})", "is sent on", internals.subject("STATION", kind))


def _files():
    for name, (kind, without) in internals.FILES.items():
        yield from describe(f"file {name}", kind, INPUT, without)
    for folder in ("profiles", "profiles/steps", "devices"):
        for name in _shipped(folder):
            yield Fact(f"shipped {folder}/{name}", "exists")


def _shipped(folder):
    files = (resources.files("tiepoint_proto") / folder).iterdir()
    return [file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml")]


def _metrics():
    for name, metric in internals.METRICS.items():
        yield Fact(f"metric tiepoint.{name}", "is a", metric.kind)
        yield Fact(f"metric tiepoint.{name}", "has the unit", metric.unit or "none")


def _csv_columns():
    for column in internals.COLUMNS:
        yield Fact(f"csv audit.{column}", "exists")


# Python


def _python_names():
    for function in (decode, load_stations):
        yield from _signature(f"python {function.__name__}", function)
    for base in BadInputError.__mro__[1:-1]:
        yield Fact("python BadInputError", f"is a kind of {base.__name__}")
    structs = {}
    for returned in (internals.Envelope[Any], *internals.KINDS, get_type_hints(load_stations)["return"]):
        _collect_structs(inspect.type_info(returned), structs)
    for name, struct in structs.items():
        yield from _attributes(f"python {name}", struct)


def _signature(place, function):
    hints = get_type_hints(function)
    yield Fact(place, "gives", _annotated_as(hints["return"]))
    for number, parameter in enumerate(python.signature(function).parameters.values(), 1):
        inner = f"{place} {parameter.name}"
        yield Fact(inner, "takes", _annotated_as(hints[parameter.name]))
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield Fact(inner, "is argument", str(number))
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield Fact(inner, "can be given by name")
        if parameter.default is parameter.empty:
            yield Fact(inner, "required")


def _annotated_as(hint):
    """Such as `list[Station]`, without the names of modules."""
    options = get_args(hint) if isinstance(hint, UnionType) else [hint]
    return one_of(re.sub(r"\w+\.", "", python.formatannotation(each)) for each in options)


def _collect_structs(shape, structs):
    for member in members(shape):
        inner = list(within(member).values())
        if isinstance(member, inspect.StructType):
            structs[class_of(member).__name__] = member
            inner = [field.type for field in member.fields]
        for each in inner:
            _collect_structs(each, structs)


def _attributes(place, struct):
    """Its fields, and the names of its properties and methods."""
    yield Fact(place, "exists")
    fields = {field.name: field.type for field in struct.fields}
    for name in set(dir(class_of(struct))) - set(dir(Struct)):
        if name in fields:
            yield Fact(f"{place}.{name}", "gives", _python_type(fields[name]))
        elif not name.startswith("_"):
            yield Fact(f"{place}.{name}", "exists")


def _python_type(shape):
    return one_of(name for member in members(shape) for name in _python_alternatives(member))


def _python_alternatives(shape):
    """Only the outermost type. What is within it is described with the events."""
    if hasattr(shape, "cls"):
        return [class_of(shape).__name__]
    if within(shape):
        return [type(shape).__name__.removesuffix("Type").removeprefix("Var").lower()]
    return alternatives(shape)
