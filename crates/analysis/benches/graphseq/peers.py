"""Finds each pattern in each configuration with rustworkx and with igraph's LAD.

Reads a task as JSON, and prints each solver's time and matches. Only the solver's own
calls are timed: not building its graphs, and not joining its answers into windows.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import igraph  # type: ignore[import-untyped]
import rustworkx

Links = list[list[int]]
Valuation = tuple[int, ...]
# From the links of a pattern and of a configuration to seconds and valuations.
Solver = Callable[[int, Links, int, Links], tuple[float, set[Valuation]]]


def rustworkx_graph(nodes: int, links: Links) -> "rustworkx.PyGraph[int, None]":
    graph: rustworkx.PyGraph[int, None] = rustworkx.PyGraph()
    graph.add_nodes_from(range(nodes))
    graph.add_edges_from_no_data([(one, other) for one, other in links])
    return graph


def with_rustworkx(
    slots: int, pattern: Links, nodes: int, links: Links
) -> tuple[float, set[Valuation]]:
    small, large = rustworkx_graph(slots, pattern), rustworkx_graph(nodes, links)
    start = time.perf_counter()
    mappings = list(
        rustworkx.vf2_mapping(large, small, subgraph=True, induced=True, id_order=False)
    )
    seconds = time.perf_counter() - start
    return seconds, {tuple(sorted(m.keys(), key=m.__getitem__)) for m in mappings}


def with_lad(
    slots: int, pattern: Links, nodes: int, links: Links
) -> tuple[float, set[Valuation]]:
    small, large = igraph.Graph(slots, pattern), igraph.Graph(nodes, links)
    start = time.perf_counter()
    mappings = large.get_subisomorphisms_lad(small, induced=True)
    seconds = time.perf_counter() - start
    return seconds, {tuple(mapping) for mapping in mappings}


def run(name: str, solve: Solver, task: dict[str, Any]) -> dict[str, Any]:
    total_seconds = 0.0
    # For each pattern: from a valuation and a window's first configuration to its last.
    windows: list[dict[tuple[Valuation, int], int]] = []
    for pattern in task["patterns"]:
        starts: dict[Valuation, int] = {}
        windows.append({})
        for number, links in enumerate(task["configurations"]):
            seconds, found = solve(task["slots"], pattern, task["nodes"], links)
            total_seconds += seconds
            for ended in starts.keys() - found:
                windows[-1][ended, starts.pop(ended)] = number - 1
            starts.update(dict.fromkeys(found - starts.keys(), number))
        last = len(task["configurations"]) - 1
        windows[-1].update(dict.fromkeys(starts.items(), last))

    matches = [(values, [start, end]) for (values, start), end in windows[0].items()]
    for later in windows[1:]:
        matches = [
            (values, [*index, later[values, index[-1] + 1]])
            for values, index in matches
            if (values, index[-1] + 1) in later
        ]
    return {"name": name, "seconds": total_seconds, "matches": matches}


def main() -> None:
    task = json.load(sys.stdin)
    results = [
        run(f"rustworkx {version('rustworkx')}", with_rustworkx, task),
        run(f"igraph {version('igraph')} LAD", with_lad, task),
    ]
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
