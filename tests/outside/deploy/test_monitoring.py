"""The alert rules and the dashboard, against a real Prometheus that scrapes the real binary. There is no Grafana."""

import json
import re
import shutil
import socket
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import httpx
import pytest
import yaml
from support import DEPLOY, ROOT, SECRETS, node, output_of, wait_until

Query = Callable[[str], list[dict[str, Any]]]

RULE_TESTS = Path(__file__).with_name("alerts.test.yml")
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((DEPLOY / "grafana/hooklog.json").read_text())
SELECTOR = r"hooklog_\w+(?:\{[^}]*\})?"


def unused_address(holder: socket.socket) -> str:
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"


@pytest.fixture(scope="module")
def query(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Query]:
    """Asks a Prometheus that runs on the files of `deploy/`, but for the target's port and the intervals."""
    folder = tmp_path_factory.mktemp("monitoring")
    shutil.copy(DEPLOY / "prometheus/alerts.yml", folder)
    with socket.socket() as holder:
        address = unused_address(holder)
    # A CT log has its metrics even if it refuses connections.
    with (
        socket.socket() as ct_log,
        node(folder, SECRETS, ["serve", "--ct-log", f"http://{unused_address(ct_log)}/"]) as running,
        httpx.Client(base_url=f"http://{address}/api/v1", trust_env=False, timeout=60) as api,
    ):
        running.create_acme()
        running.publish()
        (folder / "metrics-token").write_text(running.post("keys", scopes=["metrics"])["key"]["token"])
        config = (DEPLOY / "prometheus/prometheus.yml").read_text()
        (folder / "prometheus.yml").write_text(config.replace("127.0.0.1:8080", running.address).replace("15s", "1s"))

        def ask(expression: str) -> list[dict[str, Any]]:
            found: list[dict[str, Any]]
            found = api.get("/query", params={"query": expression}).raise_for_status().json()["data"]["result"]
            return found

        def has_scraped_twice() -> bool:
            try:
                return bool(ask("count_over_time(hooklog_ready[1m]) >= 2") and ask("hooklog_ct_in_trouble"))
            except httpx.HTTPError:
                return False

        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series", f"--web.listen-address={address}"]
        with subprocess.Popen(["prometheus", *flags], cwd=folder) as prometheus:
            try:
                wait_until("two scrapes", has_scraped_twice)
                yield ask
            finally:
                prometheus.terminate()


def test_each_rule_selects_series_that_exist(query: Query) -> None:
    for rule in RULES:
        query(rule["expr"])
        for selector in re.findall(SELECTOR, rule["expr"]):
            assert query(selector), f"{rule['alert']}: {selector}"


def test_a_working_node_is_up_ready_and_counted(query: Query) -> None:
    basics = [rule for rule in RULES if rule["alert"] in {"HooklogDown", "HooklogNotReady", "HooklogNodeMissing"}]
    assert len(basics) == 3
    wait_until("those rules to be quiet", lambda: not any(query(rule["expr"]) for rule in basics))


def test_each_query_of_the_dashboard_gives_series_with_the_labels_of_its_legend(query: Query) -> None:
    [jobs] = [variable["query"] for variable in DASHBOARD["templating"]["list"] if variable["name"] == "job"]
    [series] = query(jobs.removeprefix("label_values(").removesuffix(", job)"))
    targets = [target for panel in DASHBOARD["panels"] if panel["type"] != "row" for target in panel["targets"]]
    assert targets
    for target in targets:
        found = query(target["expr"].replace("$job", series["metric"]["job"]).replace("$__rate_interval", "1m"))
        assert found, target["expr"]
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(found[0]["metric"]), target["expr"]


def test_each_row_of_the_manuals_table_has_a_rule() -> None:
    section = (ROOT / "docs/operations.md").read_text().split("## What to alert on")[1].split("\n## ")[0]
    conditions = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert conditions
    expressions = " ".join(rule["expr"] for rule in RULES)
    for condition in conditions:
        for metric in re.findall(r"`(.*?)`", condition):
            assert f"hooklog_{metric}" in expressions


def test_promtool_shows_each_rule_firing_and_quiet() -> None:
    output_of("promtool", "test", "rules", RULE_TESTS)
    # Each check lists all that is firing, so a rule that it leaves out is quiet.
    checks = [check for test in yaml.safe_load(RULE_TESTS.read_text())["tests"] for check in test["promql_expr_test"]]
    firing = [{re.findall(r"Hooklog\w+", sample["labels"])[0] for sample in check["exp_samples"]} for check in checks]
    assert set().union(*firing) == {rule["alert"] for rule in RULES}
    assert set() in firing
