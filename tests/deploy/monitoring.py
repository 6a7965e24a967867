"""These functions load the dashboard and the alert rules."""

import json

import yaml

from tests.deploy.containers import ROOT

RULES = ROOT / "deploy/prometheus/alerts.yml"


def panels():
    return json.loads((ROOT / "deploy/grafana/dashboards/crossbook.json").read_text())["panels"]


def dashboard_queries():
    targets = [target for panel in panels() for target in panel.get("targets", [])]
    return [target["expr"].replace("$__rate_interval", "40s") for target in targets]


def alert_rules():
    (group,) = yaml.safe_load(RULES.read_text())["groups"]
    return group["rules"]
