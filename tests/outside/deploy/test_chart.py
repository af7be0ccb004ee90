"""The Helm chart. There is no cluster, so the real binary is started as the rendered container would start it."""

import json
import subprocess
from pathlib import Path
from typing import Any

import pytest
import yaml
from kubernetes_validate.utils import validate  # type: ignore[import-untyped]
from support import BINARY, DEPLOY, SECRETS, Node, Postgres, image_variables, node, output_of

Object = dict[str, Any]

CHART = DEPLOY / "helm/hooklog"
KUBERNETES_VERSIONS = ["1.30", "1.37"]
ONE_NODE: Object = {"image": {"repository": "example.com/hooklog"}}
SEVERAL_NODES: Object = {**ONE_NODE, "database": "postgresql", "replicas": 3}
EVERY_OPTION: Object = {
    **SEVERAL_NODES,
    "image": {"repository": "example.com/hooklog", "tag": "7", "pullSecrets": ["registry"]},
    "rollingTag": "7",
    "secretName": "123",
    "args": ["--public-url=https://hooks.example.com", "--brand-name", 'Acme: "Hooks" #1'],
    "env": [{"name": "HOOKLOG_RETENTION", "value": "30d"}],
    "extraVolumes": [{"name": "roots", "configMap": {"name": "roots"}}],
    "extraVolumeMounts": [{"name": "roots", "mountPath": "/roots"}],
    "ingress": {"host": "hooks.example.com", "className": "nginx", "tlsSecretName": "tls", "annotations": {"a": "b"}},
    "podAnnotations": {"a": "b"},
    "nodeSelector": {"disk": "ssd"},
    "tolerations": [{"key": "a", "operator": "Exists"}],
    "affinity": {"podAntiAffinity": {}},
}


def set_flags(values: Object) -> list[str]:
    return [f"--set-json={name}={json.dumps(value)}" for name, value in values.items()]


def render(values: Object) -> dict[str, Object]:
    documents = yaml.safe_load_all(output_of("helm", "template", "hooklog", CHART, *set_flags(values)))
    return {document["kind"]: document for document in documents if document}


def pod_of(values: Object) -> Object:
    pod: Object = render(values)["Deployment"]["spec"]["template"]["spec"]
    return pod


def variables_of(container: Object, secret: dict[str, str]) -> dict[str, str]:
    variables = image_variables()
    for entry in container["env"]:
        variables[entry["name"]] = entry.get("value") or secret[entry["valueFrom"]["secretKeyRef"]["key"]]
    return variables


def assert_probes_pass(running: Node, container: Object, variables: dict[str, str]) -> None:
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    for probe in ["startupProbe", "livenessProbe", "readinessProbe"]:
        request = container[probe]["httpGet"]
        assert variables["HOOKLOG_LISTEN"] == f"0.0.0.0:{ports[request['port']]}"
        assert running.http.get(request["path"], headers={"Authorization": ""}).status_code == 200


@pytest.mark.parametrize(
    ("values", "kinds"),
    [
        (ONE_NODE, ["PersistentVolumeClaim"]),
        ({**ONE_NODE, "volume": {"storageClass": "ssd"}}, ["PersistentVolumeClaim"]),
        ({**ONE_NODE, "volume": {"existingClaim": "restored"}}, []),
        (SEVERAL_NODES, ["PodDisruptionBudget"]),
        (EVERY_OPTION, ["PodDisruptionBudget", "Ingress"]),
    ],
)
def test_the_chart_passes_lint_and_fits_the_schemas_of_kubernetes(values: Object, kinds: list[str]) -> None:
    output_of("helm", "lint", "--strict", CHART, *set_flags(values))
    rendered = render(values)
    assert set(rendered) == {"Deployment", "Service", *kinds}
    for document in rendered.values():
        for version in KUBERNETES_VERSIONS:
            validate(document, version, strict=True)
    labels = rendered["Deployment"]["spec"]["template"]["metadata"]["labels"]
    assert rendered["Service"]["spec"]["selector"] == labels


def test_the_default_image_has_the_version_of_the_binary() -> None:
    [container] = pod_of(ONE_NODE)["containers"]
    assert container["image"] == "example.com/hooklog:" + output_of(BINARY, "--version").split()[-1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"replicas": 2}, "SQLite serves one node"),
        ({"database": "postgres"}, "postgresql"),
        ({"replica": 2}, "replica"),
        ({"image": {"repository": ""}}, "set image.repository"),
        ({"args": ["--admin-token=hunter2"]}, "--admin-token is a secret"),
        ({"args": ["--data-dir", "/tmp"]}, "take --data-dir out"),
    ],
)
def test_a_mistake_in_the_values_is_refused(mistake: Object, message: str) -> None:
    with pytest.raises(AssertionError, match=message):
        render({**ONE_NODE, **mistake})


def test_no_old_node_waits_for_a_new_one_unless_its_tag_is_declared_safe() -> None:
    def strategy(values: Object) -> Object:
        found: Object = render(values)["Deployment"]["spec"]["strategy"]
        return found

    assert strategy(ONE_NODE) == {"type": "Recreate"}
    assert strategy(SEVERAL_NODES)["rollingUpdate"]["maxUnavailable"] == "100%"
    assert strategy(EVERY_OPTION)["rollingUpdate"]["maxUnavailable"] == 0
    assert strategy({**EVERY_OPTION, "rollingTag": "6"})["rollingUpdate"]["maxUnavailable"] == "100%"


def test_one_node_keeps_its_events_on_the_volume(tmp_path: Path) -> None:
    pod = pod_of(ONE_NODE)
    [container] = pod["containers"]
    [claim] = [volume["name"] for volume in pod["volumes"] if "persistentVolumeClaim" in volume]
    variables = variables_of(container, SECRETS)
    assert {"name": claim, "mountPath": variables["HOOKLOG_DATA_DIR"]} in container["volumeMounts"]
    variables["HOOKLOG_DATA_DIR"] = str(tmp_path)

    with node(tmp_path, variables, container["args"]) as first:
        assert_probes_pass(first, container, variables)
        first.create_acme()
        event = first.publish()
    with node(tmp_path, variables, container["args"]) as second:
        assert second.event_ids() == [event]
    assert not (tmp_path / "secret-key").exists()


def test_several_nodes_share_postgresql(tmp_path: Path, postgres: Postgres) -> None:
    [container] = pod_of(EVERY_OPTION)["containers"]
    assert container["args"] == ["serve", *EVERY_OPTION["args"]]
    variables = variables_of(container, {**SECRETS, "HOOKLOG_DATABASE_URL": postgres.url})
    with node(tmp_path, variables, container["args"]) as one:
        one.create_acme()
        event = one.publish()
        with node(tmp_path, variables, container["args"]) as two:
            assert_probes_pass(two, container, variables)
            assert two.event_ids() == [event]


def test_links_name_the_ingress_unless_another_url_is_given(tmp_path: Path) -> None:
    values = {**ONE_NODE, "ingress": {"host": "hooks.example.com"}}
    [container] = pod_of(values)["containers"]
    with node(tmp_path, {**variables_of(container, SECRETS), "HOOKLOG_DATA_DIR": str(tmp_path)}) as running:
        running.create_acme()
        assert running.post("org/acme/consoleLinks")["url"].startswith("https://hooks.example.com/console/")

    other = {"name": "HOOKLOG_PUBLIC_URL", "value": "https://example.com/hooks"}
    [container] = pod_of({**values, "env": [other]})["containers"]
    assert [entry for entry in container["env"] if entry["name"] == other["name"]] == [other]


def test_an_empty_database_url_does_not_fall_back_on_sqlite() -> None:
    [container] = pod_of(SEVERAL_NODES)["containers"]
    variables = variables_of(container, {**SECRETS, "HOOKLOG_DATABASE_URL": ""})
    command = [BINARY, *container["args"], "--listen=127.0.0.1:0"]
    ended = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 1
    assert "cannot use the data folder" in ended.stderr
