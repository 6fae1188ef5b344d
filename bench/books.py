"""The books of a large fleet: the page's first view and a month's report, while verdicts go on.

`python -m bench.books --tenants 1000` runs this part alone, at any size.
"""

import argparse
import contextlib
import datetime
import re
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from playwright.sync_api import Browser

from bench import report
from bench.h2load import Unsound
from bench.measure import Effort, progress
from bench.report import Section
from bench.variants import Lab
from tests.books import browser, seeding, services
from tests.books.seeding import Budget, Line, Seeder
from tests.rig import client, ports, programs
from tests.rig.stores import QuotaService, Redis

TENANTS = 100_000
DAYS = 30
FIRST_VIEW_SECONDS = 1
REPORT_SECONDS = 10

_MODELS = ["gpt-5", "claude-sonnet-4-5", "gemini-2.5-pro"]
_KINDS_OF_TENANT = 97
_VIEWS = 5
_BROWSER_START_SECONDS = 3
_BETWEEN_VERDICTS = 0.005
_NOTE_WHEN_SHOWN = """
window.shown = ["#tenants tr", "#by-day rect"].map((selector) => new Promise((resolve, reject) => {
  const afterPaint = () => setTimeout(() => resolve(performance.now() / 1000));
  const look = () => document.querySelector(selector) && requestAnimationFrame(afterPaint);
  new MutationObserver(look).observe(document, {childList: true, subtree: true});
  setTimeout(() => reject(new Error(`no ${selector}`)), 120000);
}));
"""
"""Gives the seconds from the start of the navigation until the ranking and the charts are drawn."""


def measure(lab: Lab, _: Effort) -> Section:
    return _measure(lab.folder, TENANTS)


def _measure(folder: Path, tenants: int) -> Section:
    columns = []
    with browser.chromium() as chromium:
        with services.on_disk(folder / "books-disk") as service:
            columns.append(_measure_store(service, chromium, tenants))
        with Redis(folder) as redis, services.on_redis(folder, redis.url) as service:
            columns.append(_measure_store(service, chromium, tenants))
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    return Section(
        report.table([f"{tenants:,} tenants, each with {DAYS} days", "`--data`", "Redis"], rows),
        has_rounds=False,
    )


def _measure_store(service: QuotaService, chromium: Browser, tenants: int) -> dict[str, str]:
    progress(f"books: writing {tenants * DAYS:,} lines of history")
    seeder, today = Seeder(service.port, Budget()), seeding.today()
    days = [today - datetime.timedelta(days=back) for back in range(DAYS)]
    total = Decimal(_fill(seeder, tenants, days)) / seeding.DOLLAR
    views = [_first_view(service, seeder, chromium) for _ in range(_VIEWS)]
    ranked, charted = map(statistics.median, zip(*views, strict=True))

    with _verdicts(seeder) as waits:
        by_tenant = _report(service, days, "tenant", tenants, total)
        by_all = _report(service, days, "tenant,model,day", tenants * DAYS, total)

    def against(seconds: float, target: float) -> str:
        return f"{seconds:.2f}; ≤ {target} {report.verdict(seconds <= target)}"

    slowest = statistics.quantiles(waits, n=100, method="inclusive")[-1]
    return {
        "The page shows its ranking, s": against(ranked, FIRST_VIEW_SECONDS),
        "and its charts, s": against(charted, FIRST_VIEW_SECONDS),
        "Report by tenant, s": against(by_tenant, REPORT_SECONDS),
        f"Report by tenant, model and day ({tenants * DAYS:,} rows), s": against(by_all, REPORT_SECONDS),
        "The service's peak memory, MiB": str(_peak_memory(service)),
        "Verdicts meanwhile, all answered": f"{len(waits):,}",
        "Median and 99th percentile, ms": f"{1000 * statistics.median(waits):.1f}, {1000 * slowest:.1f}",
    }


def _first_view(service: QuotaService, seeder: Seeder, chromium: Browser) -> list[float]:
    """The service starts afresh, so that it has kept no answer."""
    service.stop()
    service.restart()
    with chromium.new_page(viewport=browser.DESKTOP) as page:
        # Playwright's own waits look only twice a second, so the page notes the times itself.
        page.add_init_script(_NOTE_WHEN_SHOWN)
        # Chromium keeps a core busy for a while after it has made a new profile.
        time.sleep(_BROWSER_START_SECONDS)
        with _verdicts(seeder):
            page.goto(f"http://{ports.HOST}:{service.admin_port}/", wait_until="commit")
            return list(page.evaluate("Promise.all(window.shown)"))


def _fill(seeder: Seeder, tenants: int, days: list[datetime.date]) -> int:
    """Gives each tenant one line on each day. Returns their sum in nanodollars."""
    kinds = []
    for kind in range(_KINDS_OF_TENANT):
        lines = [Line(day, _MODELS[(kind + day.day) % 3], 70_000_001 * (kind + 1)) for day in days]
        kinds.append((sum(line.nanodollars for line in lines), b"".join(line.encode() for line in lines)))
    seeder.charge_encoded((f"team-{number:06}", *kinds[number % len(kinds)]) for number in range(tenants))
    return sum(kinds[number % len(kinds)][0] for number in range(tenants))


def _report(service: QuotaService, days: list[datetime.date], by: str, rows: int, total: Decimal) -> float:
    """How long the command takes. What it wrote is checked afterwards."""
    period = ["--from", str(min(days)), "--to", str(max(days))]
    options = ["--by", by, "--format", "csv", "--admin", f"{ports.HOST}:{service.admin_port}"]
    with tempfile.TemporaryFile("w+") as file:
        start = time.monotonic()
        subprocess.run([programs.built("tokenweir"), "report", *period, *options], stdout=file, check=True)
        took = time.monotonic() - start
        file.seek(0)
        column, count, found = file.readline().split(",").index("usd"), 0, Decimal(0)
        for line in file:
            count, found = count + 1, found + Decimal(line.split(",")[column])
    if (count, found) != (rows, total):
        raise Unsound(f"the report by {by} has {count} rows and ${found}, not {rows} and ${total}")
    return took


@contextlib.contextmanager
def _verdicts(seeder: Seeder) -> Iterator[list[float]]:
    """Asks for one verdict after another, and gives how long each took."""
    waits: list[float] = []
    stop, is_whole = threading.Event(), threading.Event()

    def ask() -> None:
        with client.Http2(seeder.port) as connection:
            while not stop.wait(_BETWEEN_VERDICTS):
                start = time.monotonic()
                if not seeder.admit(connection, "team-000000"):
                    return
                waits.append(time.monotonic() - start)
        is_whole.set()

    thread = threading.Thread(target=ask)
    thread.start()
    try:
        yield waits
    finally:
        stop.set()
        thread.join()
    if not is_whole.is_set():
        raise Unsound("a request got no verdict while the books were read")


def _peak_memory(service: QuotaService) -> int:
    status = Path(f"/proc/{service.pid}/status").read_text()
    return int(re.findall(r"^VmHWM:\s+(\d+) kB", status, re.M)[0]) // 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bench.books", description=__doc__)
    parser.add_argument("--tenants", type=int, default=TENANTS, help="default: %(default)s")
    with tempfile.TemporaryDirectory(prefix="tokenweir-bench-") as temporary:
        print(_measure(Path(temporary), parser.parse_args().tenants).markdown)
