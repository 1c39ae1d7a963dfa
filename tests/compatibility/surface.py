"""Everything that users' programs can rely on, as one line of text for each fact.

A line of the form `OWNER requires NAME` marks an input that cannot be left out.
"""

import asyncio
import dataclasses
import inspect
import json
from enum import Enum
from pkgutil import resolve_name

import msgspec.inspect as types
import typer
from prometheus_client.parser import text_string_to_metric_families

import tickdex
import tickdex.plugins
from tests.service.cluster.fixtures import node
from tests.service.cluster.fixtures import workspace as cluster_workspace
from tests.service.web.fixtures import ASYNCAPI, OPENAPI, correct_tuesday, wednesday_noon, workspace
from tests.support.common import tickdex as run_command
from tests.support.common import write
from tests.support.example import berlin, trade
from tests.support.nats import Servers
from tests.support.service import fetch, until
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.decoding.presets import PRESETS
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.settings import BUILT_IN_TYPES
from tickdex.feeds.tables.schemas import SCHEMAS
from tickdex.service.cli import build
from tickdex.service.workspace.settings import Settings, environment_variables


def commands():
    for name, command in typer.main.get_command(build()).commands.items():
        yield f"command {name}"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for parameter in command.params:
            label = (
                f"argument {arguments.index(parameter) + 1}" if parameter in arguments else parameter.opts[0]
            )
            kind = "flag" if getattr(parameter, "is_flag", False) else "value"
            yield f"command {name} {label}: {kind}{' ...' * (parameter.nargs == -1)}"
            choices = type(parameter.default) if isinstance(parameter.default, Enum) else ()
            yield from (f"command {name} {label} = {choice}" for choice in choices)
            if parameter.required:
                yield f"command {name} requires {label}"
            elif parameter.default is not None:
                yield f"command {name} {label} defaults to {parameter.default}"


def keys():
    yield from _keys("rulebook", types.type_info(Rulebook))
    yield from _keys("settings", types.type_info(Settings))
    for name, target in BUILT_IN_TYPES.items():
        yield from _keys(f"feed {name}", types.type_info(resolve_name(target)))
    yield from (f"feed preset {name}" for name in PRESETS)
    yield from (f"variable {name}" for name in environment_variables())
    for name, table in SCHEMAS.items():
        yield f"table {name}"
        yield from (f"table {name} requires {column}" for column in table.required)
        yield from (f"table {name} {column}" for column in table.required + table.optional)


def _keys(path, kind, inside=()):
    if isinstance(kind, types.UnionType):
        for option in kind.types:
            yield from _keys(path, option, inside)
    elif isinstance(kind, types.ListType | types.VarTupleType):
        yield from _keys(f"{path}[]", kind.item_type, inside)
    elif isinstance(kind, types.DictType):
        yield from _keys(f"{path}.*", kind.value_type, inside)
    elif isinstance(kind, types.LiteralType):
        yield from (f"{path} = {value}" for value in kind.values)
    elif isinstance(kind, types.StructType):
        path += f"({kind.tag})" if kind.tag else ""
        yield path
        for field in () if any(kind.cls in _family(each) for each in inside) else kind.fields:
            if field.required:
                yield f"{path} requires {field.encode_name}"
            elif isinstance(field.default, str | int | float):
                yield f"{path}.{field.encode_name} defaults to {field.default}"
            yield from _keys(f"{path}.{field.encode_name}", field.type, (*inside, kind.cls))
    elif not isinstance(kind, types.NoneType):
        yield f"{path}: {type(kind).__name__.removesuffix('Type').lower()}"


def _family(struct):
    """Selection steps can hold steps. Each kind is listed once, and not again inside the others."""
    tagged = struct.__struct_config__.tag
    return struct.__base__.__subclasses__() if tagged else [struct]


def routes_and_topics():
    """From the API documents, which other tests hold to what the service really sends."""
    for path, item in OPENAPI["paths"].items():
        for method, operation in item.items():
            route = f"{method.upper()} {path}"
            yield route
            for parameter in map(_resolved, operation.get("parameters", ())):
                yield from _fields(f"{route} ?{parameter['name']}", parameter["schema"], OPENAPI, sent=True)
                if parameter.get("required"):
                    yield f"{route} requires {parameter['name']}"
            for content in operation.get("requestBody", {}).get("content", {}).values():
                yield from _fields(f"{route} body", content["schema"], OPENAPI, sent=True)
            for status, response in operation["responses"].items():
                for kind, content in _resolved(response).get("content", {}).items():
                    yield from _fields(f"{route} {status} {kind}", content["schema"], OPENAPI)
    for name, schema in OPENAPI["components"]["schemas"].items():
        if name.endswith("Event"):
            yield from _fields(f"event {name}", schema, OPENAPI)
    for name, channel in ASYNCAPI["channels"].items():
        payload = ASYNCAPI["components"]["messages"][name]["payload"]
        yield from _fields(f"topic {channel['address']}", payload, ASYNCAPI, sent=name == "ticks")


def _resolved(item, document=OPENAPI):
    for part in item.get("$ref", "#").split("/")[1:]:
        item = document = document[part]
    return item


def _fields(path, schema, document, sent=False):
    """`sent` is for what the user sends. In what the user receives, a required field must stay so."""
    schema = _resolved(schema, document)
    kinds = schema.get("type", [])
    yield path
    yield from (f"{path}: {kind}" for kind in ([kinds] if isinstance(kinds, str) else kinds))
    yield from (f"{path} = {value}" for value in schema.get("enum", ()))
    yield from (f"{path} {'requires' if sent else 'always has'} {key}" for key in schema.get("required", ()))
    for key, field in schema.get("properties", {}).items():
        yield from _fields(f"{path}.{key}", field, document, sent)
    for option in (*schema.get("oneOf", ()), *schema.get("anyOf", ()), *schema.get("allOf", ())):
        yield from _fields(path, option, document, sent)
    if "items" in schema:
        yield from _fields(f"{path}[]", schema["items"], document, sent)


def python_names():
    for module in (tickdex, tickdex.plugins):
        for name in module.__all__:
            yield from _members(f"python {module.__name__}.{name}", getattr(module, name))
    yield from _members("python tickdex.plugins.Link.context", FeedContext, constructed=False)


def _members(path, thing, constructed=True):
    yield path
    if not inspect.isclass(thing):
        yield from _parameters(path, thing)
        return
    yield from (f"{path} is a {base.__name__}" for base in thing.__mro__[1:] if issubclass(base, Exception))
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    yield from (f"{path}.{field.name}" for field in fields)
    yield from (f"{path}.{name}" for name in getattr(thing, "__struct_fields__", ()))
    if (
        constructed
        and "__init__" in vars(thing)
        and thing not in (tickdex.plugins.Link, tickdex.plugins.Outlet)
    ):
        yield from _parameters(path, thing)
    for name, member in vars(thing).items():
        if not name.startswith("_"):
            yield f"{path}.{name}"
            if inspect.isfunction(member) or isinstance(member, classmethod):
                yield from _parameters(f"{path}.{name}", getattr(thing, name))


def _parameters(path, function):
    yield f"{path} is {'awaited' if inspect.iscoroutinefunction(function) else 'called'}"
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, parameter in enumerate(parameters, 1):
        yield f"{path}({parameter.name}=)"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{path}({parameter.name}) is argument {place}"
        if parameter.default is parameter.empty:
            yield f"{path} requires {parameter.name}"
        else:
            yield f"{path}({parameter.name}) defaults to {parameter.default!r}"


async def outputs(folder):
    """The metrics, and the columns of every table that a command or a running service writes."""
    path = workspace(folder)
    write(path, {"ticks.csv": f"time,id,price\n{berlin(5, '10:00')},A,62\n"})
    write(path, {"published.csv": "date,level\n2024-06-03,100\n2024-06-04,101\n"})
    async with wednesday_noon(path) as api:
        trade(api.service, A=62)
        await until(lambda: len(list(path.glob("state/eod/*/*-actions.csv"))) == 3)
        await until(lambda: (path / "state/snapshot.csv").exists())
        facts = set(_metrics(await asyncio.to_thread(fetch, f"{api.service.url}/metrics")))
    for file in (*path.glob("state/eod/2024-06-04/*.csv"), path / "state/snapshot.csv"):
        facts.update(_columns(f"file {file.name}", file.read_text()))
    correct_tuesday(path)
    day = ("--index", "PAIR", "--date", "2024-06-04")
    for label, *arguments in (
        ("history",),
        ("replay", path / "ticks.csv"),
        ("select", "--index", "PAIR", "--date", "2024-06-07"),
        ("schedule", "--from", "2024-06-01"),
        ("levels",),
        ("levels --revisions",),
        ("restate", "--reason", "a slip", "--dry-run"),
        ("decisions",),
        ("ticks", "--date", "2024-06-05"),
        ("composition", *day),
        ("composition --json", *day),
        ("explain --format csv", *day),
        ("explain --json", *day),
        ("reconcile --format csv", path / "published.csv", "--index", "PAIR"),
        ("reconcile --json", path / "published.csv", "--index", "PAIR"),
    ):
        name, *flags = label.split()
        text = (await asyncio.to_thread(run_command, name, path, *flags, *arguments)).stdout
        facts.update(_json(f"output {label}", json.loads(text)) if "json" in label else ())
        facts.update(() if "json" in label else _columns(f"output {label}", text))
    return facts


async def cluster_outputs(folder):
    with Servers(folder) as servers:
        async with node(cluster_workspace(folder, "node"), servers) as service:
            metrics, overview = [
                await asyncio.to_thread(fetch, service.url + route) for route in ("/metrics", "/api/cluster")
            ]
    own = {fact for fact in _metrics(metrics) if "tickdex_cluster_" in fact}
    return own | set(_json("GET /api/cluster", json.loads(overview)))


def _metrics(text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples if family.name.startswith("tickdex_") else ():
            labels = ",".join(sorted(sample.labels))
            yield f"metric {sample.name}{{{labels}}}: {family.type}"
            fixed = sample.labels.keys() & {"kind", "reason", "status"}
            yield from (f"metric {sample.name} {label}={sample.labels[label]}" for label in fixed)


def _columns(label, table):
    """With their places, since a script may read a CSV file by position."""
    headings = table.partition("\n")[0].split(",")
    return (f"{label} column {place} is {name}" for place, name in enumerate(headings, 1))


def _json(path, value):
    yield path
    for key, item in value.items() if isinstance(value, dict) else ():
        yield from _json(f"{path}.{key}", item)
    for item in value if isinstance(value, list) else ():
        yield from _json(f"{path}[]", item)
