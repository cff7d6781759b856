"""Gives `leafward discover` every definition of zigbee-herdsman-converters, and lists what it cannot read.

Usage: python3 scripts/check_zigbee.py LEAFWARD [VERSION]

It needs Node.js and npm. It fails if a value is missing or has the wrong type, unit or reading, unless
Leafward itself has said that it cannot read that value.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

PACKAGE = "zigbee-herdsman-converters"
DEFAULT_VERSION = "26.139.0"
# A batch stays below a node's limit of discovered sensors.
BATCH_SIZE = 100
PRINT_DEFINITIONS = f"""
const {{prepareDefinition}} = require("{PACKAGE}");
const all = require("{PACKAGE}/devices/index").default.map(prepareDefinition);
const exposes = (one) => typeof one.exposes === "function" ? one.exposes({{isDummyDevice: true}}, {{}}) : one.exposes;
console.log(JSON.stringify(all.map((one) => ({{model: one.model, vendor: one.vendor, exposes: exposes(one)}}))));
"""
TOPOLOGY = """
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: home}
spec:
  nodes:
    - name: pi
      broker: {url: "mqtt://127.0.0.1"}
      discover: [{zigbee2mqtt: {}, feature: "urn:h:{device}", property: "urn:h:{field}"}]
"""

Json = dict[str, Any]


class Sample(NamedTuple):
    path: tuple[str, ...]
    sent: object
    # The sensor's type, unit and reading, or None if no sensor can hold the value.
    expected: tuple[str, str | None, object] | None


def samples(exposes: list[Json], parent: tuple[str, ...] = ()) -> Iterator[Sample]:
    """Makes up a value for each expose that a device publishes."""
    for expose in exposes:
        if "property" not in expose:
            yield from samples(expose["features"], parent)
            continue
        path, unit = (*parent, expose["property"]), expose.get("unit") or None
        match expose["type"] if expose["access"] & 1 else None:
            case None:
                pass
            case "composite":
                yield from samples(expose["features"], path)
            case "numeric":
                yield Sample(path, 2.5, ("number", unit, 2.5))
            case "binary":
                sent = expose["value_off"]
                yield Sample(path, sent, ("boolean", unit, sent is True))
            case "enum" | "text":
                sent = (expose.get("values") or ["text"])[-1]
                yield Sample(
                    path,
                    sent,
                    ("string" if isinstance(sent, str) else "number", unit, sent),
                )
            case _:
                yield Sample(path, [], None)


def check_batch(
    leafward: str, folder: Path, definitions: list[Json], first: int
) -> tuple[int, int, int]:
    """Prints what is not read. Returns the numbers of values that are read, declared unread, and wrong."""
    names = [f"d{first + index}" for index in range(len(definitions))]
    devices = [
        {"friendly_name": name, "definition": one}
        for name, one in zip(names, definitions)
    ]
    messages: list[Json] = [{"topic": "zigbee2mqtt/bridge/devices", "payload": devices}]
    values: dict[str, dict[tuple[str, ...], Sample]] = {name: {} for name in names}
    for name, definition in zip(names, definitions):
        for sample in samples(definition["exposes"]):
            if values[name].setdefault(sample.path, sample) is sample:
                state: object = sample.sent
                for key in reversed(sample.path):
                    state = {key: state}
                messages.append({"topic": f"zigbee2mqtt/{name}", "payload": state})
    recording = folder / "messages.jsonl"
    recording.write_text(
        "".join(json.dumps({"tst": 1_800_000_000, **one}) + "\n" for one in messages)
    )
    command = [leafward, "discover", "-f", "-", "-o", "json", str(recording)]
    output = subprocess.run(
        command, input=TOPOLOGY, text=True, capture_output=True, check=False
    )
    if output.returncode != 0:
        sys.exit(output.stderr)
    lines = [json.loads(line) for line in output.stdout.splitlines()]
    found = {
        one["name"]: (one["type"], one["unit"], one["value"])
        for one in lines
        if "name" in one
    }
    causes = {one["unread"]: one["cause"] for one in lines if "unread" in one}
    read = unread = wrong = 0
    for name, definition in zip(names, definitions):
        for sample in values[name].values():
            field = "_".join(sample.path)
            sensor, place = (
                f"{name}/{quote(field, safe='')}",
                f"{definition['vendor']} {definition['model']}, {field}",
            )
            if cause := causes.get(sensor) or causes.get(f"{name}/{field}"):
                unread += 1
                print(f"{place}: {cause}")
            elif sample.expected is not None and found.get(sensor) == sample.expected:
                read += 1
            else:
                wrong += 1
                print(
                    f"WRONG {place}: {found.get(sensor)} instead of {sample.expected}"
                )
    return read, unread, wrong


def main() -> None:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    version = sys.argv[2] if len(sys.argv) == 3 else DEFAULT_VERSION
    with tempfile.TemporaryDirectory() as folder:
        install = [
            "npm",
            "install",
            "--prefix",
            folder,
            "--ignore-scripts",
            "--no-audit",
            "--loglevel=error",
        ]
        subprocess.run(
            [*install, f"{PACKAGE}@{version}"], stdout=sys.stderr, check=True
        )
        definitions = json.loads(
            subprocess.check_output(["node", "-e", PRINT_DEFINITIONS], cwd=folder)
        )
        counts = [
            check_batch(
                sys.argv[1],
                Path(folder),
                definitions[first : first + BATCH_SIZE],
                first,
            )
            for first in range(0, len(definitions), BATCH_SIZE)
        ]
    read, unread, wrong = map(sum, zip(*counts))
    print(
        f"{len(definitions)} definitions: {read} values are read, {unread} are not, and {wrong} are wrong"
    )
    sys.exit(1 if wrong else 0)


if __name__ == "__main__":
    main()
