"""Prints docs/settings.md, from the classes that check campaign and site files."""

import json
import types
import typing
from collections.abc import Callable

from pydantic import BaseModel

from tests.support.surface import tables

TOP = """# Every setting

The type and default of each key. `make docs` writes this page from the code. Each heading links to the page that
explains its keys. A time is a number of seconds, or text such as `"2h"`. Memory is text such as `"4GB"`.
A model's `timeout`, `cores`, `memory` and `gpus` can also be lists, with one entry for each level.
"""
# For each section: its page, and the tables of `tables()` that it lists.
SECTIONS = {
    "Top level": ("campaign-file.md#top-level-keys", "campaign"),
    "`outputs`": ("maps.md#where-a-field-comes-from", "output"),
    "A `curve`": ("maps.md#curves", "curve"),
    "An `exposure`": ("maps.md#buildings", "exposure"),
    "`[target]`": ("campaign-file.md#target", "target"),
    "`[target.sensitivity]`": ("sensitivity.md", "sensitivity"),
    "`[method]`": ("campaign-file.md#method", "method"),
    "`[catalogue]`": ("campaign-file.md#catalogues", "catalogue"),
    "`[[dependence]]`": ("campaign-file.md#dependence", "dependence"),
    "`[[events]]`": ("rare-events.md#event-types", "event"),
    "`[options.NAME]`": ("tutorial-options.md#what-an-alternative-can-change", "option"),
    "`[scenarios.NAME]`": ("tutorial-options.md#what-an-alternative-can-change", "scenario"),
    "`[[models]]` in Python": ("campaign-file.md#models", "model.python"),
    "Further keys of a command": ("wrap-your-model.md#command-models", "model.command", "model.python"),
    "Further keys of SFINCS and XBeach": ("solvers.md", "model.sfincs", "model.command"),
    "Further keys of UM-Bridge": ("wrap-your-model.md#um-bridge", "model.umbridge", "model.python"),
    "A reader": ("wrap-your-model.md#readers", "reader"),
    "The site file": ("site-file.md", "site"),
    "`[driver]`": ("site-file.md#driver", "driver"),
}
# The keys that are parsed by a function of their own.
PARSED = dict.fromkeys(["stop_grace", "walltime", "own_job_after"], "time") | {
    "correlation": "number or matrix",
    "timeout": "time",
    "memory": "memory",
    "cores": "whole number",
    "gpus": "whole number",
}
WORDS = {bool: "true or false", int: "whole number", float: "number", str: "text"}


def in_words(kind):
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return in_words(parts[0])
    if origin is typing.Literal:
        return " or ".join(f"`{json.dumps(part)}`" for part in parts)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(in_words(part) for part in parts if part is not type(None)))
    if origin in (tuple, list):
        return "list"
    if origin is dict or (isinstance(kind, type) and issubclass(kind, BaseModel)):
        return "table"
    return "function" if origin is Callable else WORDS.get(kind, "see its page")


def default_of(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return f"`{json.dumps(value)}`" if value not in (None, (), {}) and not isinstance(value, BaseModel) else ""


def page():
    found, lines = tables(), [TOP]
    for title, (link, name, *shown) in SECTIONS.items():
        lines += [f"## [{title}]({link})", "", "| Key | Type | Default |", "|---|---|---|"]
        for key, field in found[name].model_fields.items():
            if not any(key in found[other].model_fields for other in shown):
                lines.append(f"| `{key}` | {PARSED.get(key) or in_words(field.annotation)} | {default_of(field)} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
