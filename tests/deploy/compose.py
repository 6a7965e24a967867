"""This module runs docker-compose.yml, as Compose itself reads it, on local processes."""

import json
import re
import shutil
import urllib.parse
import urllib.request

import yaml

from testbed.stack import BIN
from tests.deploy.containers import ROOT, Container, Host, image_defaults, tool

IMAGE = "crossbook:local"


def read_services(*overrides, **variables):
    files = [f"--file={file}" for file in ("docker-compose.yml", *overrides)]
    command = [BIN / "docker-compose", "--env-file", "/dev/null", "--profile", "audit", *files]
    printed = tool(*command, "config", "--format", "json", env=variables)
    return json.loads(printed.replace("$$", "$"))["services"]


def scrape_settings():
    return yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())


class Compose(Host):
    def __init__(self, folder, **variables):
        super().__init__(
            folder,
            "kafka:9092",
            "redis://redis:6379",
            "postgresql://crossbook@postgres:5432/crossbook",
        )
        self.services, self.replicas = read_services(**variables), {}

    def container(self, name):
        service = self.services[name]
        programs = {"prometheus": (["prometheus"], {}), "redis": ([], {})}
        entrypoint, variables = image_defaults() if service["image"] == IMAGE else programs[name]
        kind, *check = service.get("healthcheck", {}).get("test", ["NONE"])
        return Container(
            (service["entrypoint"] or entrypoint) + service["command"],
            variables | service.get("environment", {}),
            {mount["target"]: self._source(mount) for mount in service.get("volumes", [])},
            ["sh", "-c", *check] if kind == "CMD-SHELL" else check,
        )

    def _source(self, mount):
        if mount["type"] == "bind":
            return mount["source"]
        folder = self.folder / "volumes" / mount["source"] / mount["target"].rpartition("/")[2]
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def up(self, name, scale=1):
        """Start a service after those that it depends on."""
        if name in self.replicas:
            return
        self.replicas[name] = [name, *(f"{name}-{number}" for number in range(2, scale + 1))]
        if name == "kafka":
            self.start_broker()
            return
        for other, need in self.services[name].get("depends_on", {}).items():
            self.up(other)
            if need["condition"] == "service_completed_successfully":
                assert self.processes[other].wait() == 0, self.log(other)
            elif other not in ("kafka", "postgres"):
                self.await_healthy(other)
        if name == "postgres":
            self.start_postgres(self.folder / "volumes/postgres-password/postgres/password")
            return
        for replica in self.replicas[name]:
            self.launch(replica, self.container(name))

    def matcher_shards(self):
        """Return the shards that each matcher replica has loaded."""
        pattern = r'^crossbook_open_orders{.*shard="(\d+)"'
        pages = [self.get(replica, "/metrics")[1] for replica in self.replicas["matcher"]]
        return [re.findall(pattern, page, re.MULTILINE) for page in pages]

    def start_prometheus(self):
        """Start Prometheus with static targets in place of Docker's DNS, and shorter intervals."""
        settings, container = scrape_settings(), self.container("prometheus")
        (job,) = settings["scrape_configs"]
        (lookup,) = job.pop("dns_sd_configs")
        replicas = [replica for name in lookup["names"] for replica in self.replicas[name]]
        targets = [f"127.0.0.1:{self.metrics_ports[replica]}" for replica in replicas]
        job["static_configs"] = [{"targets": targets}]
        settings["global"] = {"scrape_interval": "2s", "evaluation_interval": "2s"}
        folder = shutil.copytree(container.mounts["/etc/prometheus"], self.folder / "etc")
        (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
        container.mounts["/etc/prometheus"] = folder
        self.launch("prometheus", container)
        self.await_healthy("prometheus")

    def ask_prometheus(self, path, **parameters):
        query = urllib.parse.urlencode(parameters)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(
            f"http://127.0.0.1:{self.prometheus_port}/api/v1/{path}?{query}"
        ) as answer:
            return json.load(answer)["data"]

    def values(self, expression):
        """Return an expression's values except NaN, which a panel shows as no data."""
        found = self.ask_prometheus("query", query=expression)["result"]
        return [float(one["value"][1]) for one in found if one["value"][1] != "NaN"]
