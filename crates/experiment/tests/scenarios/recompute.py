"""Recomputes a sweep's summary.json from its CSV files, with pandas and SciPy."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

QUANTILES = {"min": 0.0, "p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
PARTS = {
    "mean": "delay_ms",
    "transfer": "transfer_ms",
    "reasoning": "reasoning_ms",
    "idle": "idle_ms",
}
AMOUNTS = {
    "events": "events",
    "missed": "missed",
    "uplinkBytes": "uplink_bytes",
    "energyJ": "energy_j",
}


def check(name, found, expected):
    # The files have six decimals, and Student's t multiplies their rounding.
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5, err_msg=name)


def delays_of(events):
    figures = {
        name: np.quantile(events.delay_ms, share, method="inverted_cdf")
        for name, share in QUANTILES.items()
    }
    return pd.Series(
        figures | {name: events[column].mean() for name, column in PARTS.items()}
    )


def check_interval(name, means, intervals, values):
    check(name, means[name], values.mean())
    check(
        name,
        intervals[name],
        stats.ttest_1samp(values, 0).confidence_interval(0.95)
        if values.std()
        else values.mean(),
    )


def main(folder):
    results = json.loads((folder / "summary.json").read_text())["variants"]
    all_events = pd.read_csv(folder / "events.csv").dropna(subset="delay_ms")
    all_runs = pd.read_csv(folder / "runs.csv")
    for result in results:
        chosen = f"variant == '{result['variant']}' and param_latency == '{result['parameters']['latency']}'"
        events, runs = all_events.query(chosen), all_runs.query(chosen).set_index("run")
        check("samples", result["samples"], len(events))
        overall, by_run = delays_of(events), events.groupby("run").apply(delays_of)
        for name in QUANTILES:
            check(name, result["delayMs"][name], overall[name])
        for name in by_run:
            check(name, runs[f"{name}_ms"], by_run[name])
            check_interval(
                name,
                result["seedMeanMs"],
                result["intervalMs"],
                by_run[name].groupby(runs.seed).mean(),
            )
        for name, column in AMOUNTS.items():
            by_seed = runs.groupby("seed")[column].mean()
            check_interval(
                name, result["seedMeanPerRun"], result["intervalPerRun"], by_seed
            )
    print(len(results), "results agree")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
