"""What a request and a counter cost the store, and a fleet sized from that on paper."""

import dataclasses
import json
import math
import re
import time
from collections.abc import Mapping

from bench import report, variants
from bench.measure import Effort, Result, Sample, Trial, compare
from bench.report import Section
from bench.variants import Lab
from bench.workloads import WORKLOADS
from tests.rig import client, grpc, wait
from tests.rig.grpc import field
from tests.rig.stores import Redis

RATE = 100_000
UTILISATION = 0.6
COUNTERS = 1_000_000
TENANTS = 5000

_CHAT = WORKLOADS["chat"]
_STANDING_HOLDS = 3200
"""With those whose release waits for its batch, nearly the 4,096 that a counter can have."""
_CROWDED = f"the same, beside {_STANDING_HOLDS:,} holds"
_MANY_IN_FLIGHT = 256
_BUSY = f"one tenant, `--reserve`, {_MANY_IN_FLIGHT} requests at once"
_SPREAD, _HOT, _HELD = f"spread over {TENANTS:,} tenants", "all for one tenant", "one tenant, `--reserve`"


def measure(lab: Lab, effort: Effort) -> Section:
    def trial(store: str, tenants: int, *flags: str) -> Trial:
        variant = lab.tokenweir(store, variants.budget_by_query(), flags=flags, limitador_on_redis=True)
        return Trial(variant, _CHAT, tenants)

    trials = {
        _SPREAD: trial("quota-service", TENANTS),
        _HOT: trial("quota-service", 1),
        _HELD: trial("quota-service", 1, "--reserve"),
        _CROWDED: trial("quota-service", 1, "--reserve"),
        _BUSY: dataclasses.replace(trial("quota-service", 1, "--reserve"), in_flight=_MANY_IN_FLIGHT),
    }
    sizes, notes = {"quota-service": _bytes_per_counter(lab, trials[_SPREAD])}, []
    if variants.missing("limitador"):
        notes.append("NOT MEASURED: Limitador, which needs LIMITADOR_BIN.")
    else:
        with lab.scope():
            sizes["Limitador"] = _bytes_per_counter(lab, trial("limitador", TENANTS))
    _place_holds(lab, trials[_CROWDED])
    rival = Trial(lab.on_ratelimit_filter("native", by_query=True), _CHAT, TENANTS)
    native, *others = compare(lab.folder, [rival, *trials.values()], effort)
    results = dict(zip(trials, others, strict=True))
    costs = {traffic: result.median for traffic, result in results.items()}
    tables = [_against(native, results[_SPREAD]), _memory(sizes), *notes, _costs(costs), _sizing(costs)]
    level = report.ratio(results[_CROWDED].ratios(results[_HELD], "redis_cpu"))
    return Section(
        "\n\n".join([*tables, f"Redis's CPU beside {_STANDING_HOLDS:,} holds ÷ without: {level}."])
    )


def _place_holds(lab: Lab, trial: Trial) -> None:
    """Leaves holds on the trial's one counter, as so many long responses would."""
    trial.run(lab.folder, 64)
    plan = json.loads(trial.variant.plan)
    (limit,), domain = plan["limits"], plan["settings"]["store"]["quota_service"]["domain"]
    (row,) = lab.service.counters(limit["policy"])
    ((kind, window),) = limit["window"].items()
    counter = field(1, limit["id"]) + field(2, row["tenant"]) + field(4, limit["policy"])
    counter += field(3, field({"sliding": 1, "fixed": 2}[kind], window["seconds"])) + field(5, limit["name"])
    check = field(1, counter) + field(2, variants.CEILING) + field(4, 1)
    common = field(1, domain) + field(4, check) + field(5, field(1, 0)) + field(6, 3_600_000)
    with client.Http2(lab.service.port) as connection:
        for number in range(1, _STANDING_HOLDS + 1):
            admit = common + field(2, number.to_bytes(16)) + field(3, grpc.stamp(1, number))
            grpc.call_quota_service(connection, "Admit", admit)
    wait.reaches(lambda: [row["held"] for row in lab.service.counters(limit["policy"])], [_STANDING_HOLDS])


def _against(native: Result, ours: Result) -> str:
    rows = [
        ["Envoy's CPU", report.ratio(ours.ratios(native), 0.7)],
        ["The store's CPU", report.ratio(ours.ratios(native, "store_cpu"), 0.25)],
    ]
    return report.table([f"Chat, {_SPREAD}", "`quota-service` ÷ `native`"], rows, labels=2)


def _bytes_per_counter(lab: Lab, trial: Trial) -> float:
    """Counters are made by real traffic, so that all that comes with one is counted."""
    lab.redis.ask("FLUSHALL SYNC")
    Trial(trial.variant, _CHAT, 1).run(lab.folder, 64)
    before = _dataset_bytes(lab.redis)
    trial.run(lab.folder, TENANTS)
    return (_dataset_bytes(lab.redis) - before) / (TENANTS - 1)


def _dataset_bytes(redis: Redis) -> int:
    """Redis's memory without its clients' buffers, once it has had time to finish rehashing."""
    time.sleep(1.1)
    fields = dict(re.findall(r"^(\w+):(\d+)\r", redis.ask("INFO memory"), re.M))
    return int(fields["used_memory"]) - int(fields["mem_clients_normal"])


def _memory(sizes: Mapping[str, float]) -> str:
    rows = ([server, f"{size:,.0f}", f"{size * COUNTERS / 2**20:,.0f}"] for server, size in sizes.items())
    return report.table(["Server", "Redis bytes per counter", f"MiB for {COUNTERS:,} counters"], rows)


def _costs(costs: Mapping[str, Sample]) -> str:
    rows = (
        [traffic, *(f"{cpu:,.1f}" for cpu in (cost.envoy_cpu, cost.server_cpu, cost.redis_cpu))]
        for traffic, cost in costs.items()
    )
    return report.table(["CPU per chat request, µs", "Envoy", "quota-service", "Redis"], rows)


def _sizing(costs: Mapping[str, Sample]) -> str:
    def cores(microseconds: float) -> int:
        return math.ceil(RATE * microseconds / 1e6 / UTILISATION)

    rows = []
    for traffic, cost in costs.items():
        masters = str(cores(cost.redis_cpu))
        if traffic != _SPREAD and masters != "1":
            masters = f"does not fit: needs {masters}, and a counter lives on 1"
        most = f"{round(UTILISATION * 1e6 / cost.redis_cpu, -2):,.0f}"
        rows.append([traffic, str(cores(cost.envoy_cpu)), str(cores(cost.server_cpu)), masters, most])
    header = ["Envoy cores", "quota-service cores", "Redis masters", "Requests/s per master"]
    return report.table([f"{RATE:,} requests/s, cores {UTILISATION:.0%} busy", *header], rows)
