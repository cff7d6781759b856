"""Compares the fault conditions of examples/building with those of open-fdd.

Usage: compare_faults.py LEAFWARD

Both get two weeks of generated readings, one a minute from each point of both air
handlers, and the same tolerances. For every minute they must agree on every fault.
"""

import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd  # type: ignore
from open_fdd.rules.cookbook_catalog import RULES_BY_ID  # type: ignore
from open_fdd.rules.runner import run_cookbook_rule  # type: ignore

EXAMPLE = Path(__file__).parents[2] / "examples" / "building"
UNITS = ["ahu1", "rtu2"]
MINUTE_COUNT = 14 * 24 * 60
ALARM_DELAY_MINUTES = 30

# Each point has open-fdd's name for it, the levels that it jumps between, and its noise.
POINTS: dict[str, tuple[str, list[float], float]] = {
    "dsp": ("duct-static-pressure", [200, 271, 275, 300], 5),
    "dsp-sp": ("duct-static-pressure-sp", [300, 320], 0),
    "fan": ("fan-cmd", [0, 60, 94, 95, 100], 0),
    "oat": ("outside-air-temp", [8, 15, 25], 0.3),
    "rat": ("return-air-temp", [21, 23], 0.3),
    "mat": ("mixed-air-temp", [6, 11, 18, 27, 32], 0.3),
    "sat": ("discharge-air-temp", [10, 12, 14, 17, 20], 0.3),
    "sat-sp": ("discharge-air-temp-sp", [13, 18], 0),
    "heating": ("heating-valve", [0, 98, 99, 100], 0),
    "cooling": ("cooling-valve", [0, 98, 99, 100], 0),
    "damper": ("outside-air-damper", [10, 20, 50, 90, 100], 0),
}
# The example's tolerances, in the units that `in_us_units` gives.
PASCALS_PER_INCH = 249.089
MIXING = {"eps_mat": 3 * 1.8, "eps_rat": 1.8, "eps_oat": 1.8}
TOLERANCES: dict[str, dict[str, float]] = {
    "FC1": {"eps_dsp": 25 / PASCALS_PER_INCH, "eps_vfd_spd": 0.05, "fan_hi": 0.95},
    "FC2": MIXING,
    "FC3": MIXING,
    "FC7": {"eps_sat": 1.8, "htg_full_min": 0.99},
    "FC13": {"eps_sat": 1.8, "clg_full_min": 0.99, "econ_min_pos": 0.2},
}
TIMING = {
    # open-fdd counts a sample's whole minute as past, so its clock is a minute ahead.
    "confirm_min": ALARM_DELAY_MINUTES + 1,
    # The example does not pause after the fan's start or a change of mode.
    "startup_delay_min": 0,
    "mode_delay_min": 0,
}


def generate(seed: int, levels: list[float], noise: float) -> list[float]:
    chance = random.Random(seed)
    values: list[float] = []
    while len(values) < MINUTE_COUNT:
        level, length = chance.choice(levels), chance.randint(10, 240)
        values += [level + chance.uniform(-noise, noise) for _ in range(length)]
    return values[:MINUTE_COUNT]


def in_us_units(readings: Any, unit: str) -> Any:
    """open-fdd discards values that are implausible as °F or as inches of water."""
    frame = pd.DataFrame(index=readings.index)
    for point, (role, _, _) in POINTS.items():
        frame[role] = readings[f"{unit}-{point}"].astype(float)
        if "temp" in role:
            frame[role] = frame[role] * 1.8 + 32
        elif "pressure" in role:
            frame[role] /= PASCALS_PER_INCH
    return frame


def by_open_fdd(readings: Any, unit: str, fault: str) -> Any:
    result = run_cookbook_rule(
        RULES_BY_ID[fault],
        in_us_units(readings, unit),
        equipment_id=unit,
        equipment_kind="ahu",
        poll_seconds=60,
        params_by_rule={fault: TOLERANCES[fault] | TIMING},
    )
    if result.confirmed_fault is None:
        sys.exit(f"open-fdd did not run {fault}: {result.status} {result.notes}")
    return result.confirmed_fault


def replay(binary: str, readings: Any) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "readings.csv")
        readings.to_csv(file, index_label="time")
        command = [binary, "replay", "-f", str(EXAMPLE), str(file), "-o", "json"]
        lines = subprocess.check_output(command, text=True).splitlines()
    return [json.loads(line) for line in lines]


def by_leafward(events: list[Any], minutes: Any, unit: str, fault: str) -> Any:
    is_raised = pd.Series(False, index=minutes)
    for event in events:
        if event["rule"] == fault.lower() and event["values"]["ahu"].endswith(unit):
            is_raised.loc[pd.Timestamp(event["time"]) :] = event["event"] == "raised"
    return is_raised


def main(binary: str) -> int:
    minutes = pd.date_range("2026-01-05", periods=MINUTE_COUNT, freq="min", tz="UTC")
    readings = pd.DataFrame(index=minutes)
    for unit in UNITS:
        for point, (_, levels, noise) in POINTS.items():
            readings[f"{unit}-{point}"] = generate(len(readings.columns), levels, noise)
    events = replay(binary, readings)
    status = 0
    for fault in TOLERANCES:
        for unit in UNITS:
            ours = by_leafward(events, minutes, unit, fault)
            differing = minutes[ours != by_open_fdd(readings, unit, fault)]
            alarm_count = (ours & ~ours.shift(fill_value=False)).sum()
            print(
                f"{fault} on {unit}: {alarm_count} alarms, {ours.sum()} minutes raised,"
                f" {len(differing)} minutes differ",
                *differing[:1],
            )
            if len(differing) > 0 or alarm_count == 0:
                status = 1
    return status


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1]))
