"""These tests check deploy/k8s, as rendered by the kustomize inside kubectl."""

import re
import secrets
import ssl
from http.client import HTTPSConnection

import grpc
import pytest
import trustme
import yaml

from testbed.api import OPTIONS, Api, Book
from testbed.stack import BIN, eventually
from testbed.web import HttpClient
from tests.deploy.containers import (
    ALL_SERVICES,
    ROOT,
    Container,
    Host,
    documented,
    image_defaults,
    stages,
    tool,
)

pytestmark = pytest.mark.slow

# The test broker has neither TLS nor SASL.
KAFKA_SECURITY = [
    "CROSSBOOK_KAFKA_TLS",
    "CROSSBOOK_KAFKA_USERNAME",
    "CROSSBOOK_KAFKA_PASSWORD_FILE",
]
PROBES = ("startupProbe", "livenessProbe", "readinessProbe")


class Manifests:
    def __init__(self):
        self.text = tool(BIN / "kubectl", "kustomize", "deploy/k8s")
        self.maps = self.of_kind("ConfigMap")
        database, settings = sorted(self.maps.values(), key=lambda one: "url" not in one["data"])
        self.database = database["data"]["url"]
        self.settings_name, self.settings = settings["metadata"]["name"], settings["data"]
        self.pods = {
            name: one["spec"]["template"] for name, one in self.of_kind("Deployment").items()
        }
        self.audit_job = self.of_kind("CronJob")["crossbook-audit"]["spec"]["jobTemplate"]["spec"]
        self.pods["audit"] = self.audit_job["template"]
        # Treat the init container as if it had a pod of its own.
        expiry = self.pods["expiry"]["spec"]
        init = {
            "metadata": {"labels": {}},
            "spec": expiry | {"containers": expiry["initContainers"]},
        }
        self.pods["init"] = init

    def of_kind(self, kind):
        found = yaml.safe_load_all(self.text)
        return {one["metadata"]["name"]: one for one in found if one["kind"] == kind}

    def spec(self, name):
        (container,) = self.pods[name]["spec"]["containers"]
        return container

    def container(self, name, folder):
        """Return a pod's container. Each Secret is the subfolder of `folder` that has its name."""
        spec, (entrypoint, variables) = self.spec(name), image_defaults()
        assert spec["envFrom"] == [{"configMapRef": {"name": self.settings_name}}]
        own = {one["name"]: self._value(one) for one in spec.get("env", [])}
        volumes = {v["name"]: v["secret"]["secretName"] for v in self.pods[name]["spec"]["volumes"]}
        mounts = {one["mountPath"]: folder / volumes[one["name"]] for one in spec["volumeMounts"]}
        return Container(entrypoint + spec["args"], variables | self.settings | own, mounts)

    def _value(self, variable):
        source = variable.get("valueFrom", {}).get("configMapKeyRef")
        return self.maps[source["name"]]["data"][source["key"]] if source else variable["value"]

    def selected_by(self, labels):
        pods = self.pods.items()
        return [name for name, pod in pods if labels.items() <= pod["metadata"]["labels"].items()]


@pytest.fixture(scope="module")
def manifests():
    return Manifests()


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_the_manifests_fit_the_schemas(manifests, tmp_path, version):
    (tmp_path / "all.yaml").write_text(manifests.text)
    printed = tool(BIN / "kubernetes-validate", "--strict", "-k", version, tmp_path / "all.yaml")
    assert printed.count(" passed ") == len(manifests.text.split("\n---\n"))


def test_every_pod_is_confined_and_bounded(manifests):
    assert manifests.pods.keys() == {*ALL_SERVICES, "init", "audit"}
    for name, pod in manifests.pods.items():
        user, spec = pod["spec"]["securityContext"], manifests.spec(name)
        assert f"{user['runAsUser']}:{user['runAsGroup']}" == dict(stages()[-1])["USER"]
        assert user["runAsNonRoot"] and user["seccompProfile"] == {"type": "RuntimeDefault"}
        assert spec["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert spec["image"] == manifests.spec("gateway")["image"]
        assert spec["resources"]["requests"]["cpu"] and spec["resources"]["limits"]["memory"]
        for secret in ("crossbook-operator", "crossbook-signing"):
            assert (secret in str(pod)) == (name == "gateway")


def test_each_selector_finds_its_own_pods_only(manifests):
    for name in ALL_SERVICES:
        for kind in ("Deployment", "PodDisruptionBudget"):
            selector = manifests.of_kind(kind)[name]["spec"]["selector"]
            assert manifests.selected_by(selector["matchLabels"]) == [name]
    service = manifests.of_kind("Service")["gateway"]["spec"]
    assert manifests.selected_by(service["selector"]) == ["gateway"]


def test_probes_scrapes_and_the_service_use_the_ports_that_are_listened_on(manifests, tmp_path):
    for name in ALL_SERVICES:
        spec, variables = manifests.spec(name), manifests.container(name, tmp_path).variables
        ports = {port["name"]: port["containerPort"] for port in spec["ports"]}
        watched = {ports[spec[probe]["httpGet"]["port"]] for probe in PROBES}
        watched.add(manifests.pods[name]["metadata"]["annotations"]["prometheus.io/port"])
        assert {f"0.0.0.0:{port}" for port in watched} == {variables["CROSSBOOK_METRICS_LISTEN"]}
        if name == "gateway":
            served = manifests.of_kind("Service")["gateway"]["spec"]["ports"]
            assert [f"0.0.0.0:{ports[port['targetPort']]}" for port in served] == [
                variables["CROSSBOOK_LISTEN"],
                variables["CROSSBOOK_HTTP_LISTEN"],
            ]


def test_every_variable_is_a_setting_of_its_command(manifests, tmp_path):
    shared = {name for name in manifests.settings if "REDIS" in name}
    for name in ALL_SERVICES:
        unknown = manifests.container(name, tmp_path).unknown_variables()
        assert unknown == (shared if name == "history" else set())


def test_nothing_is_applied_that_a_new_image_could_not_replace(manifests):
    assert not manifests.of_kind("Job") and not manifests.of_kind("Pod")


def test_the_audit_fails_its_job_at_once_only_for_a_discrepancy(manifests):
    (rule,) = manifests.audit_job["podFailurePolicy"]["rules"]

    assert (rule["action"], rule["onExitCodes"]["values"]) == ("FailJob", [1])
    assert manifests.pods["audit"]["spec"]["restartPolicy"] == "Never"
    assert documented("deployment.md", "kubectl -n crossbook create job")[-1] == (
        "--from=cronjob/crossbook-audit"
    )


def documented_secrets(folder):
    """Create the Secrets that the docs say to create, and return the folders of three of them."""
    page = (ROOT / "docs/deployment.md").read_text().replace("\\\n", "")
    for name, rest in re.findall(r"create secret \w+ (\S+)(.*)", page):
        (folder / name).mkdir()
        for key in re.findall(r"--from-file=([\w-]+)=", rest):
            (folder / name / key).write_text(secrets.token_hex(16))
    return [folder / f"crossbook-{name}" for name in ("servers", "operator", "tls")]


def test_the_pods_pass_their_probes_and_trade_over_tls(manifests, tmp_path):
    servers, operator, tls = documented_secrets(tmp_path)
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tls / "tls.crt")
    certificate.private_key_pem.write_to_path(tls / "tls.key")
    addresses = [manifests.settings[f"CROSSBOOK_{server}"] for server in ("KAFKA", "REDIS")]

    with Host(tmp_path, *addresses, manifests.database) as host:
        host.start_postgres(servers / "database-password")
        host.start_broker()
        host.start_redis("--requirepass", (servers / "redis-password").read_text())
        containers = {name: manifests.container(name, tmp_path) for name in manifests.pods}
        for container in containers.values():
            for variable in KAFKA_SECURITY:
                del container.variables[variable]

        def await_probe(name, probe):
            path = manifests.spec(name)[probe]["httpGet"]["path"]
            eventually(lambda: host.get(name, path) == (200, "ok\n"), what=f"{name}'s {probe}")

        # Nothing orders `init` before the other Deployments.
        for name in ALL_SERVICES:
            host.launch(name, containers[name])
        for name in ALL_SERVICES:
            await_probe(name, "startupProbe")
            await_probe(name, "livenessProbe")
            assert (
                host.get(name, manifests.spec(name)["readinessProbe"]["httpGet"]["path"])[0] == 503
            )
        containers["init"].command += ["--wait", "0"]
        host.launch("init", containers["init"])
        if host.processes["init"].wait():
            # It insists on three copies, which only a real cluster can give.
            assert "too few brokers for 3 copies" in host.log("init")
            one_copy = [*containers["init"].command, "--replication", "1"]
            host.execute("init", *one_copy).check_returncode()
        for name in ALL_SERVICES:
            await_probe(name, "readinessProbe")

        roots = grpc.ssl_channel_credentials(authority.cert_pem.bytes())
        with grpc.secure_channel(host.target, roots, OPTIONS) as channel:
            api = Api(host.target, (operator / "key").read_text(), channel)
            api.lift_limits()
            book = Book(api)
            book.sell(book.trader(), 100, 2)
            assert book.buy(book.trader(), 40, 2).sent == "80"
            assert api.ExportTrades().trades
            key = api.CreateApiKey(account="ann")
        web, trust = (
            HttpClient(host.web_port, key.key_id, key.signing_secret),
            ssl.create_default_context(),
        )
        authority.configure_trust(trust)
        web.connection = HTTPSConnection("127.0.0.1", web.port, context=trust)
        assert web.get("account")["canTrade"]

        host.launch("audit", containers["audit"])
        assert host.processes["audit"].wait() == 0 and "audit clean" in host.log("audit")
