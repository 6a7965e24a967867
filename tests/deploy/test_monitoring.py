"""These tests check the alert rules under promtool, their runbook, and the dashboard's layout."""

import re
from itertools import product

import pytest
import yaml

from tests.deploy.containers import ROOT, require, tool
from tests.deploy.monitoring import RULES, alert_rules, panels

pytestmark = pytest.mark.slow

GATEWAY = 'crossbook_build_info{instance="a", service="gateway", version="1"}'
MATCHER = 'crossbook_build_info{instance="b", service="matcher", version="1"}'
SHARD = '{instance="b", role="matcher", shard="0"}'
AGE = "crossbook_checkpoint_age_seconds"
BUCKET = 'crossbook_request_seconds_bucket{method="Submit", le="%s"}'
CALLS = 'crossbook_calls_total{method="Submit", code="%s"}'
OVERLOADED = 'crossbook_refusals_total{reason="OVERLOADED"}'
CLOCK = 'crossbook_clock_error_seconds{instance="b"}'
OUTAGE = 'crossbook_outage{instance="b", cause="kafka_too_few_replicas"}'
CREATED, COMPLETED = (
    f'kube_job_{event}{{job_name="crossbook-audit-%d"}}'
    for event in ("created", "status_completion_time")
)
FAILED = 'kube_job_failed{job_name="crossbook-audit-%d", condition="true"}'

# Each series has a sample a minute for 40 minutes: "5x40" stays at 5, and "0+60x40" rises by 60
# each time. They show a healthy exchange's small glitches, and another program that is failing.
HEALTHY = {
    GATEWAY: "1x40",
    MATCHER: "1x40",
    'up{instance="b"}': "1x38 0 0",
    'up{instance="other"}': "0x40",
    'process_start_time_seconds{instance="b"}': "0x35 1x4",
    'process_start_time_seconds{instance="other"}': "0+1x40",
    'crossbook_ready{instance="a"}': "1x39 0",
    'crossbook_ready{instance="b"}': "1x38 0 0",
    'crossbook_shards{instance="b", role="matcher"}': "2x40",
    AGE + SHARD: "1x40",
    AGE + '{instance="b", role="matcher", shard="1"}': "1x39 stale",
    "crossbook_shard_lag_records" + SHARD: "3x37 900x2",
    "crossbook_shard_reloads_total" + SHARD: "0x35 1x4",
    "crossbook_block_height": "0+60x40",
    CALLS % "OK": "0+1000x40",
    CALLS % "UNAVAILABLE": "0+10x40",
    CALLS % "INTERNAL": "0x5 1x34",
    OVERLOADED: "0+10x40",
    CLOCK: "0x39 60",
    "crossbook_feed_lag_seconds" + SHARD: "0x37 2x2",
    OUTAGE: "0x39 1",
    "crossbook_halted" + SHARD: "0x37 1x2",
    "crossbook_history_lag_seconds": "1x39 90",
    'crossbook_outage{instance="c", cause="database"}': "0x37 1x2",
    "crossbook_busy_pairs" + SHARD: "0x37 1x2",
    "crossbook_snapshot_overdue_seconds" + SHARD: "0x39 20",
    'crossbook_damaged_checkpoints_total{instance="b"}': "0x40",
    'kube_cronjob_created{cronjob="crossbook-audit"}': "-99999x40",
    CREATED % 1: "100x40",
    FAILED % 1: "1x40",
    CREATED % 2: "1000x40",
    COMPLETED % 2: "1100x40",
    'kube_job_created{job_name="other"}': "2000x40",
    'kube_job_failed{job_name="other", condition="true"}': "1x40",
    BUCKET % 1: "0+995x40",
    BUCKET % 2.5: "0+1000x40",
    BUCKET % "+Inf": "0+1000x40",
}
SHARD_0 = 'role="matcher", shard="0"'

# Each case has what differs from HEALTHY, and the alerts that then fire, with their labels.
FAILURES = {
    "nothing": ({}, []),
    "the gateway has gone": (
        {GATEWAY: "1x30 stale", 'crossbook_ready{instance="a"}': "1x30 stale"},
        [("NoGateway", "")],
    ),
    "the gateway is not ready": (
        {'crossbook_ready{instance="a"}': "1x30 0x9"},
        [("NoGateway", ""), ("NotReady", 'instance="a"')],
    ),
    "one shard has no owner and the other has two": (
        {
            AGE + '{instance="b", role="matcher", shard="1"}': "1x30 stale",
            AGE + '{instance="c", role="matcher", shard="0"}': "1x40",
        },
        [("ShardUnowned", 'role="matcher"')],
    ),
    "a role has no replica": (
        {'crossbook_shards{instance="b", role="expiry"}': "1x40"},
        [("ShardUnowned", 'role="expiry"')],
    ),
    "no role has a replica": (
        {'crossbook_shards{instance="b", role="matcher"}': "2x30 stale"},
        [("ShardUnowned", 'role="matcher"')],
    ),
    "replicas fall out of sync": (
        {OUTAGE: "0x38 1 1"},
        [("ServerOutage", 'cause="kafka_too_few_replicas"')],
    ),
    "an audit fails": ({CREATED % 3: "2000x40", FAILED % 3: "1x40"}, [("AuditFailed", "")]),
    "no audit has ever passed": ({COMPLETED % 2: "_"}, [("AuditFailed", ""), ("AuditOverdue", "")]),
    "audits have stopped": (
        {COMPLETED % 2: "-9000x40", FAILED % 1: "0x40"},
        [("AuditOverdue", "")],
    ),
    "records cannot be deleted": (
        {"crossbook_snapshot_overdue_seconds" + SHARD: "0x30 60+60x9"},
        [("LogNotTrimmed", SHARD_0)],
    ),
    "a checkpoint was damaged": (
        {'crossbook_damaged_checkpoints_total{instance="b"}': "1x40"},
        [("CheckpointDamaged", 'instance="b"')],
    ),
    "checkpoints stop": ({AGE + SHARD: "1x30 60+60x9"}, [("CheckpointStale", SHARD_0)]),
    "blocks stop": ({"crossbook_block_height": "0+60x30 1800x9"}, [("BlocksStalled", "")]),
    "calls fail": ({CALLS % "UNAVAILABLE": "0+100x40"}, [("CallsUnavailable", "")]),
    "a crash loop": (
        {'process_start_time_seconds{instance="b"}': "0x35 1+1x4"},
        [("Restarting", 'instance="b"')],
    ),
    "a process is down": (
        {'up{instance="b"}': "1x30 0x9", MATCHER: "1x30 stale"},
        [("ProcessDown", 'instance="b"')],
    ),
    "a shard falls behind": (
        {"crossbook_shard_lag_records" + SHARD: "3x30 900x9"},
        [("ShardLagging", SHARD_0)],
    ),
    "a feed is late": (
        {"crossbook_feed_lag_seconds" + SHARD: "0x30 1x9"},
        [("FeedLagging", 'instance="b"')],
    ),
    "a shard keeps reloading": (
        {"crossbook_shard_reloads_total" + SHARD: "0x30 1+1x9"},
        [("ShardReloading", SHARD_0)],
    ),
    "answers are slow": ({BUCKET % 1: "0+900x40"}, [("SlowAnswers", 'method="Submit"')]),
    "a halt stays on": ({"crossbook_halted" + SHARD: "0x30 1x9"}, [("Halted", "")]),
    "a pair stays held": ({"crossbook_busy_pairs" + SHARD: "0x30 1x9"}, [("PairHeld", SHARD_0)]),
    "the history falls behind": (
        {"crossbook_history_lag_seconds": "1x30 90x9"},
        [("HistoryLagging", "")],
    ),
    "the history has gone": (
        {"crossbook_history_lag_seconds": "0x30 stale"},
        [("HistoryLagging", "")],
    ),
    "there has never been a history": ({"crossbook_history_lag_seconds": "_"}, []),
    "overload": ({OVERLOADED: "0+600x40"}, [("Overloaded", "")]),
    "a clock is behind": ({CLOCK: "0x30 -60x9"}, [("ClockWrong", 'instance="b"')]),
    "one internal error": (
        {CALLS % "INTERNAL": "0x35 1x4"},
        [("InternalErrors", 'method="Submit"')],
    ),
    "an upgrade is under way": ({MATCHER.replace('"1"', '"2"'): "_x30 1x10"}, []),
    "an upgrade was left half done": (
        {MATCHER.replace('"b"', '"c"').replace('"1"', '"2"'): "1x40"},
        [("MixedVersions", "")],
    ),
}


def test_promtool_accepts_the_settings_and_rules():
    require("promtool")
    printed = tool("promtool", "check", "config", "deploy/prometheus/prometheus.yml")
    assert f"{len(alert_rules())} rules found" in printed


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failure_fires_its_alerts_and_no_other(failure, tmp_path):
    require("promtool")
    changes, alerts = FAILURES[failure]
    firing = {
        "expr": 'group without (alertstate, severity) (ALERTS{alertstate="firing"})',
        "eval_time": "40m",
        "exp_samples": [
            {"labels": f'{{alertname="Crossbook{name}", {labels}}}', "value": 1}
            for name, labels in alerts
        ],
    }
    series = [{"series": name, "values": values} for name, values in (HEALTHY | changes).items()]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [firing]}
    file = tmp_path / "test.yml"
    file.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": [test]}))

    assert "SUCCESS" in tool("promtool", "test", "rules", file)


def test_every_alert_is_tested_and_has_its_runbook_entry():
    rules = alert_rules()
    tested = {f"Crossbook{name}" for _, alerts in FAILURES.values() for name, _ in alerts}
    page = (ROOT / "docs/alerts.md").read_text()

    assert tested == {rule["alert"] for rule in rules}
    assert re.findall(r"^## (\w+)\n\n\*\*(\w+)", page, re.MULTILINE) == [
        (rule["alert"], rule["labels"]["severity"].capitalize()) for rule in rules
    ]
    for rule in rules:
        assert rule["annotations"]["runbook"] == f"docs/alerts.md#{rule['alert'].lower()}"


def test_panels_tile_the_dashboard_and_each_has_a_unit_and_a_description():
    cells = [
        cell
        for box in (panel["gridPos"] for panel in panels())
        for cell in product(
            range(box["y"], box["y"] + box["h"]), range(box["x"], box["x"] + box["w"])
        )
    ]
    assert sorted(cells) == list(product(range(max(cells)[0] + 1), range(24)))
    for panel in panels():
        if panel["type"] != "row":
            assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"], panel
