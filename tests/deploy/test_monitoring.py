"""The dashboard and the alerts, on a real Prometheus that scrapes the fleet example."""

import json
import re

import pytest
import yaml

from tests.deploy.servers import Fleet, Prometheus
from tests.deploy.standalone import Standalone, run, url
from tests.rig import policies, programs, wait

DEPLOY = programs.ROOT / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/tokenweir.json").read_text())
ALERTS = yaml.safe_load((DEPLOY / "prometheus/alerts.yaml").read_text())["groups"][0]["rules"]
VARIABLES = {"$__rate_interval": "10m", "$__range": "1h", "$policy": ".*", "$model": ".*"}
MODEL = "gpt-4o-mini"


@pytest.fixture(scope="module")
def scraped(tmp_path_factory):
    """A third Envoy has a limit in shadow mode, which the example lacks."""
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        fleet.export_redis()
        shadow = policies.quota_policy(policies.model_quota(policies.bucket(1, shadowMode=True)))
        flags = ["--upstream", url(fleet.upstream.port)]
        trial = fleet.enter_context(Standalone.compiled(fleet.folder, [shadow], *flags))
        prometheus = fleet.enter_context(Prometheus(fleet, trial.admin_port))
        wait.reaches(lambda: prometheus.values("sum(count_over_time(up[1h]) > bool 1 and up == 1)"), [5], 120)
        assert [envoy.call(MODEL).status for envoy in fleet.envoys * 2] == [200, 200, 200, 429]
        assert trial.statuses(2) == [200, 200]
        yield fleet, prometheus


def test_promtool_accepts_the_alerts_and_each_has_a_unit_test():
    promtool = programs.installed("promtool", "prometheus")
    run(promtool, "check", "config", programs.ROOT / "envoy-config/fleet/prometheus.yaml")
    run(promtool, "test", "rules", DEPLOY / "prometheus/alerts-test.yaml")
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts-test.yaml").read_text())["tests"]
    cases = {
        (case["alertname"], bool(case["exp_alerts"])) for test in tests for case in test["alert_rule_test"]
    }
    assert cases == {(rule["alert"], fires) for rule in ALERTS for fires in (True, False)}


def test_the_fleets_spend_adds_up_in_prometheus(scraped):
    _, prometheus = scraped
    labels = f'policy="QuotaPolicy/default/fleet", model="{MODEL}"'
    wait.reaches(lambda: prometheus.values(f"sum(tokenweir_cost{{{labels}}})"), [900])
    wait.reaches(lambda: prometheus.values(f'sum(tokenweir_tokens{{{labels}, kind="output"}})'), [600])
    wait.reaches(lambda: prometheus.values('sum(tokenweir_requests{verdict="refused"})'), [1])


def test_every_dashboard_query_returns_data(scraped):
    _, prometheus = scraped
    queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    filled = [re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], query) for query in queries]
    wait.reaches(lambda: [query for query in filled if not prometheus.values(query)], [])
    for variable in DASHBOARD["templating"]["list"][1:]:
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        assert prometheus.api(f"label/{label}/values", **{"match[]": metric})


def test_every_series_that_an_alert_reads_exists_before_the_fault(scraped):
    _, prometheus = scraped
    pattern = r"\b(?:tokenweir|quota_service|envoy|redis)_\w+(?:\{[^}]*\})?"
    selectors = {selector for rule in ALERTS for selector in re.findall(pattern, rule["expr"])}
    assert len(selectors) >= len(ALERTS)
    wait.reaches(lambda: [selector for selector in selectors if not prometheus.values(selector)], [])


def test_one_request_that_fails_open_fires_the_alert(scraped):
    fleet, prometheus = scraped
    firing = 'ALERTS{alertname="TokenweirFailingOpen", alertstate="firing"}'
    assert prometheus.values(firing) == []
    with fleet.service.frozen():
        assert fleet.envoys[0].call(MODEL).status == 200
    wait.reaches(lambda: prometheus.values(firing), [1])
