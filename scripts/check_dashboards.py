"""Checks dashboards against Grafana's schema, as grafana-foundation-sdk has it.

The SDK's readers skip what they do not know and check no value, so this walks what they read
beside the JSON, and compares each value with the type that its field declares.
"""

import enum
import json
import re
import sys
import types
import typing
from collections.abc import Iterator
from pathlib import Path

from grafana_foundation_sdk.cog import runtime
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard, Panel


def fits(value: object, hint: object) -> bool:
    origin, choices = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(fits(value, choice) for choice in choices)
    if origin is typing.Literal:
        return value in choices
    if isinstance(hint, type) and issubclass(hint, enum.Enum):
        return value in [member.value for member in hint]
    if hint is float:
        return type(value) in (int, float)
    if hint in (str, int, bool, type(None)):
        return type(value) is hint
    if origin is list:
        return isinstance(value, list)
    return hint is object or isinstance(value, dict)


def faults(data: object, model: object, path: str) -> Iterator[str]:
    if isinstance(data, list) and isinstance(model, list):
        for index, (item, item_model) in enumerate(zip(data, model, strict=True)):
            yield from faults(item, item_model, f"{path}[{index}]")
    if not isinstance(data, dict) or not hasattr(model, "to_json"):
        return
    if isinstance(model, Panel) and runtime.panelcfg_config(model.type_val) is None:
        yield f"{path}: Grafana has no panel {model.type_val!r}"
    hints = typing.get_type_hints(type(model))
    for key, value in data.items():
        name = re.sub("([A-Z])", r"_\1", key).lower()
        name = name if name in hints else f"{name}_val"
        if name not in hints:
            yield f"{path}.{key}: {type(model).__name__} has no such field"
        elif not fits(value, hints[name]):
            yield f"{path}.{key}: {value!r} is not a {hints[name]}"
        else:
            yield from faults(value, getattr(model, name), f"{path}.{key}")


def main(files: list[str]) -> int:
    register_default_plugins()
    found = [] if files else ["usage: check_dashboards.py FILE..."]
    for file in files:
        data = json.loads(Path(file).read_text(encoding="utf-8"))
        found += faults(data, Dashboard.from_json(data), file)
    print("\n".join(found) or f"{len(files)} dashboards fit the schema")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
