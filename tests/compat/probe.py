"""Runs under any release: `python probe.py` lists its interface, and `python probe.py FOLDER` runs commands.

The commands come as JSON on standard input. One process runs them all, which spares each its imports.
"""

import importlib
import inspect
import json
import re
import sys

import click
from click.testing import CliRunner

import edgenode
from edgenode.cli import cli
from edgenode.settings.config import render


def commands(command=cli, path="edgenode"):
    """Each command, argument, flag, choice and variable. What must be given is marked with `!`."""
    yield path
    arguments = [one for one in command.params if isinstance(one, click.Argument)]
    for parameter in command.params:
        names = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            names = [f"<argument {arguments.index(parameter)}>"]
        for name in names:
            yield f"{path} {name}"
            if not getattr(parameter, "is_flag", False):
                yield f"{path} {name} VALUE"
            if parameter.multiple or parameter.nargs < 0:
                yield f"{path} {name} repeated"
            if parameter.envvar:
                yield f"{path} {name} ${parameter.envvar}"
            yield from (f"{path} {name} {choice}" for choice in getattr(parameter.type, "choices", ()))
        if parameter.required:
            yield f"!{path} {names[0]}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def settings():
    table = ""
    for line in render({"node": {"name": "a", "role": "clinic"}}).splitlines():
        if found := re.fullmatch(r"\[(\w+)\]", line):
            table = found[1]
        elif found := re.match(r"(?:# )?(\w+) = ", line):
            yield f"{table}.{found[1]}"


def routes():
    from edgenode.web.routes import ROUTES

    ports = {"http": [route for some in ROUTES.values() for route in some], "sync": []}
    for value in vars(importlib.import_module("edgenode.sync.server")).values():
        if isinstance(value, list | tuple):
            ports["sync"] += [route for route in value if hasattr(route, "handler")]
    for port, table in ports.items():
        for route in table:
            yield f"{port} {route.method} {re.sub(r'[{](?:[^{}]|[{][^{}]*[}])*[}]', '*', route.path)}"


def python_api():
    yield from edgenode.__all__
    methods = {name: getattr(edgenode.Archive, name) for name in vars(edgenode.Archive) if name[0] != "_"}
    for name, function in {"open_archive": edgenode.open_archive, **methods}.items():
        yield name
        for position, (word, one) in enumerate(inspect.signature(function).parameters.items()):
            yield f"{name}({word})" if one.kind is one.KEYWORD_ONLY else f"{name}({position}: {word})"
            if one.default is not one.empty:
                yield f"{name}({word}={one.default!r})"


def outputs(folder):
    for arguments in json.load(sys.stdin):
        result = CliRunner().invoke(cli, ["--dir", folder, *arguments], catch_exceptions=False)
        yield [result.exit_code, result.stdout, result.stderr]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(list(outputs(sys.argv[1]))))
    else:
        print(json.dumps({part.__name__: list(part()) for part in (commands, settings, routes, python_api)}))
