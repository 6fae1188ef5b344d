"""What each gateway costs on each workload."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from bench import chart, report, variants
from bench.measure import Effort, Result, Trial, compare, progress
from bench.report import Section
from bench.variants import Lab
from bench.workloads import WORKLOADS

TARGETS: dict[tuple[str, str], dict[str, float]] = {
    ("local", "bare"): {},
    ("local", "floor"): dict.fromkeys(["chat", "stream", "prompt", "embed"], 1.15),
    ("quota-service", "native"): {"chat": 1, "prompt": 0.25, "embed": 0.1},
    ("quota-service", "protocol-manager"): {},
    ("quota-service", "ext-proc"): {},
    ("quota-service", "peer"): {},
    ("dollars", "quota-service"): {"chat": 1.1},
}
"""The most that the first variant's CPU per request should be, as a share of the second's."""

LEFT_OUT = {
    "native": {"stream", "paced", "zstd"},
    "protocol-manager": {"embed"},
    "ext-proc": {"zstd"},
    "dollars": {"embed"},
}
"""The rivals refuse these or charge them nothing, and the check of dollars knows only a chat's price."""

Results = Mapping[str, Mapping[str, Result]]
"""By workload, then by variant."""


def measure(lab: Lab, effort: Effort, names: Sequence[str], workloads: Sequence[str]) -> Section:
    skipped = {name: needs for name in names if (needs := variants.missing(name))}
    notes = [f"NOT MEASURED: {_label(name)}, which needs {' and '.join(n)}." for name, n in skipped.items()]
    for note in notes:
        progress(note)
    started = [lab.variant(name) for name in names if name not in skipped]
    results: dict[str, dict[str, Result]] = {}
    for name in workloads:
        progress(f"overhead: {name}")
        workload = WORKLOADS[name]
        kind = name.partition("-")[0]
        able = [variant for variant in started if kind not in LEFT_OUT.get(variant.name, ())]
        found = compare(lab.folder, (Trial(variant, workload) for variant in able), effort)
        if found:
            results[name] = {variant.name: result for variant, result in zip(able, found, strict=True)}
    for variant in started:
        for name, lost in variant.uncharged.items():
            notes.append(f"{_label(variant.name)} left {lost} of its `{name}` requests uncharged.")
    return Section("\n\n".join([_ratios(results), _figures(results), *notes]), _chart(results))


def _label(name: str) -> str:
    peer = Path(os.environ.get("PEER_WASM") or "peer module").stem
    others = {"bare": "bare Envoy", "floor": "floor", "native": "native chain", "peer": peer}
    others |= {"protocol-manager": "ai_protocol_manager", "ext-proc": "Envoy AI Gateway"}
    return others.get(name, f"Tokenweir, {name}")


def _ratios(results: Results) -> str:
    def cell(workload: str, ours: str, theirs: str) -> str:
        found, target = results[workload], TARGETS[ours, theirs].get(workload)
        if ours in found and theirs in found:
            return report.ratio(found[ours].ratios(found[theirs]), target)
        return "" if target is None else f"not measured; ≤ {target:g}"

    rows = [
        [f"`{ours}` ÷ `{theirs}`", *(cell(name, ours, theirs) for name in results)]
        for ours, theirs in TARGETS
    ]
    return report.table(
        ["Envoy's CPU", *results], [row for row in rows if any(row[1:])], labels=1 + len(results)
    )


def _figures(results: Results) -> str:
    header = ["Workload", "Gateway", "Envoy CPU, µs", "Store CPU, µs", "Requests/s", "p50, ms", "p99, ms"]
    rows = []
    for workload, found in results.items():
        for name, result in found.items():
            median = result.median
            store_cpu = median.store_cpu
            cpu = f"{median.envoy_cpu:,.0f}", f"{store_cpu:,.0f}" if store_cpu else ""
            speed = f"{median.rate:,.0f}", f"{median.p50_ms:,.2f}", f"{median.p99_ms:,.2f}"
            rows.append([workload, _label(name), *cpu, *speed, f"{median.resident_bytes / 2**20:,.0f}"])
    return report.table([*header, "Envoy memory, MiB"], rows, labels=2)


def _chart(results: Results) -> str:
    groups = {
        f"{workload}: {WORKLOADS[workload].description.replace('`', '')}": {
            _label(name): result.median.envoy_cpu for name, result in found.items()
        }
        for workload, found in results.items()
    }
    return chart.bars("Envoy's CPU per request (less is better)", groups, ours="Tokenweir")
