"""These tests check what docker-compose.yml declares. Compose validates it when it is read."""

import re
from pathlib import Path

import pytest
import yaml

from testbed.kafka.jars import POM
from tests.deploy.compose import IMAGE, Compose, read_services, scrape_settings
from tests.deploy.containers import ALL_SERVICES, ROOT, image_defaults, stages

SECRETS = {"operator-key", "signing-key", "redis-password", "postgres-password", "grafana-password"}


@pytest.fixture(scope="module")
def services():
    return read_services()


def mounts(service, kind):
    found = service.get("volumes", [])
    return {mount["target"]: mount["source"] for mount in found if mount["type"] == kind}


def test_only_the_gateway_and_grafana_are_published_and_on_loopback(services):
    published = {
        (name, port.get("host_ip"), port["published"])
        for name, service in services.items()
        for port in service.get("ports", [])
    }
    assert published == {
        ("gateway", "127.0.0.1", "50051"),
        ("gateway", "127.0.0.1", "8080"),
        ("grafana", "127.0.0.1", "3000"),
    }


def test_monitoring_cannot_reach_the_servers(services):
    for server in ("kafka", "redis", "postgres"):
        networks = services[server]["networks"].keys()
        near = {name for name, one in services.items() if networks & one.get("networks", {}).keys()}
        assert near == {*ALL_SERVICES, "init", "audit", "kafka", "redis", "postgres"}


def test_every_lasting_service_restarts_and_has_a_health_check(services):
    lasting = {name for name, one in services.items() if "restart" in one and "healthcheck" in one}
    assert lasting == {*ALL_SERVICES, "kafka", "redis", "postgres", "prometheus", "grafana"}
    assert services.keys() - lasting == {"secrets", "init", "audit"}


def test_images_are_pinned_and_one_is_built(services):
    images = {service["image"] for service in services.values()} - {IMAGE}
    for image in images | {stage[0][1].split()[0] for stage in stages()}:
        # PostgreSQL's versions have two parts.
        assert re.search(r"(:v?\d+\.|^postgres:)\d+\.\d+", image), image
    assert [one["image"] for one in services.values() if "build" in one] == [IMAGE]


def test_the_log_is_kept_on_a_volume(services):
    assert services["kafka"]["environment"]["KAFKA_LOG_DIRS"] in mounts(services["kafka"], "volume")


def test_brokers_on_one_machine_sync_every_write(services):
    cluster = read_services("deploy/compose/three-brokers.yml")
    brokers = {name: one["environment"] for name, one in cluster.items() if "kafka" in name}
    voters = ",".join(f"{one['KAFKA_NODE_ID']}@{name}:9093" for name, one in brokers.items())

    assert services["kafka"]["environment"]["KAFKA_LOG_FLUSH_INTERVAL_MESSAGES"] == "1"
    assert len(brokers) == 3
    for name, settings in brokers.items():
        assert settings.keys() == services["kafka"]["environment"].keys()
        assert settings["KAFKA_LOG_FLUSH_INTERVAL_MESSAGES"] == "1"
        assert settings["KAFKA_CONTROLLER_QUORUM_VOTERS"] == voters
        assert settings["KAFKA_ADVERTISED_LISTENERS"] == f"PLAINTEXT://{name}:9092"
        assert mounts(cluster[name], "volume") == {settings["KAFKA_LOG_DIRS"]: name}
        for same in ("image", "networks", "cap_drop", "restart"):
            assert cluster[name][same] == services["kafka"][same]
    given = {one.get("environment", {}).get("CROSSBOOK_KAFKA") for one in cluster.values()}
    assert given == {None, ",".join(f"{name}:9092" for name in brokers)}


def test_the_gateway_may_go_without_tls_since_it_is_published_on_loopback_only(services):
    gateway = services["gateway"]

    assert gateway["environment"]["CROSSBOOK_ALLOW_PLAINTEXT"] == "true"
    assert {port["host_ip"] for port in gateway["ports"]} == {"127.0.0.1"}


def test_a_container_mounts_only_the_secrets_that_it_needs(services):
    held = {name: SECRETS & {*mounts(one, "volume").values()} for name, one in services.items()}
    assert {name: secrets for name, secrets in held.items() if secrets} == {
        "secrets": SECRETS,
        "gateway": {"operator-key", "signing-key", "redis-password", "postgres-password"},
        "audit": {"redis-password", "postgres-password"},
        **{name: {"postgres-password"} for name in ("history", "postgres")},
        "grafana": {"grafana-password"},
        **{name: {"redis-password"} for name in (*ALL_SERVICES[:3], "redis")},
    }


def test_the_image_owns_each_secrets_folder_so_that_it_can_write_there(services):
    assert set(mounts(services["secrets"], "volume")) <= set(dict(stages()[-1])["RUN"].split())


def test_no_secret_is_built_in(services):
    for service in services.values():
        for variable, value in service.get("environment", {}).items():
            assert not (value and re.search(r"(KEY|PASSWORD)$", variable)), variable


def test_every_variable_is_a_setting_of_its_command(tmp_path):
    host = Compose(tmp_path)
    for name in (*ALL_SERVICES, "init", "audit"):
        assert not host.container(name).unknown_variables()


def test_prometheus_looks_up_every_replica_where_it_listens(services):
    (job,) = scrape_settings()["scrape_configs"]
    (lookup,) = job["dns_sd_configs"]
    assert (sorted(lookup["names"]), lookup["type"]) == (sorted(ALL_SERVICES), "A")
    assert image_defaults()[1]["CROSSBOOK_METRICS_LISTEN"] == f"0.0.0.0:{lookup['port']}"
    for name in ALL_SERVICES:
        assert services[name]["networks"].keys() & services["prometheus"]["networks"].keys()
        assert "container_name" not in services[name], "a named container cannot be scaled"


def test_grafana_is_pointed_at_files_and_servers_that_are_there(services):
    grafana = services["grafana"]
    folders = {target: Path(source) for target, source in mounts(grafana, "bind").items()}
    (source,), (provider,) = (
        yaml.safe_load(next(folders[f"/etc/grafana/provisioning/{kind}"].iterdir()).read_text())[
            key
        ]
        for kind, key in (("datasources", "datasources"), ("dashboards", "providers"))
    )
    assert source["url"] == "http://prometheus:9090"
    assert "--web.listen-address=0.0.0.0:9090" in services["prometheus"]["command"]
    assert source["jsonData"]["timeInterval"] == scrape_settings()["global"]["scrape_interval"]
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"]
    assert (folders[str(home.parent)] / home.name).is_file()
    password = grafana["environment"]["GF_SECURITY_ADMIN_PASSWORD__FILE"]
    assert password in services["secrets"]["command"]
    assert str(Path(password).parent) in mounts(grafana, "volume")


def test_the_tests_apache_kafka_is_the_release_that_it_runs():
    (version,) = re.findall(r"image: apache/kafka:(.+)", (ROOT / "docker-compose.yml").read_text())

    assert re.findall(r"kafka_2.13</artifactId>\s*<version>(.+)<", POM.read_text()) == [version]
