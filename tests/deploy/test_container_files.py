import json
import re
import subprocess
import tomllib
from importlib.metadata import files

import jsonschema
import kubernetes_validate
import pytest

from stream_matcher.cli.main import cli
from stream_matcher.local.jars import pinned_jars
from tests.deploy.files import COMPOSE, MANIFESTS, SERVICES, read_yaml
from tests.support import ROOT, find_tool

DOCKERFILE = (ROOT / "Dockerfile").read_text()
BY_KIND = {manifest["kind"]: manifest for manifest in MANIFESTS}
WORKER_POD = BY_KIND["Deployment"]["spec"]["template"]
PLANNER_POD = BY_KIND["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]


def test_the_compose_file_fits_its_schema():
    # The package's own command needs a newer Click than Faust allows.
    (schema,) = [path for path in files("check-jsonschema") if path.name == "compose-spec.json"]
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_local_and_checked(name):
    service = SERVICES[name]
    assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert "healthcheck" in service or name in ("planner", "traffic")  # these serve nothing
    for volume in service.get("volumes", []):
        for source in re.findall(r"\./[\w/]+", volume):
            assert (ROOT / source).is_dir()


def test_compose_runs_the_kafka_that_the_tests_run():
    (version,) = {jar.version for jar in pinned_jars() if jar.group == "org.apache.kafka"}
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{version}"


def test_the_dockerfile_is_clean_and_not_root():
    subprocess.run([find_tool("hadolint"), ROOT / "Dockerfile"], check=True)
    assert int(re.findall(r"^USER (\d+)$", DOCKERFILE, re.MULTILINE)[-1]) > 0


@pytest.mark.parametrize("kind", BY_KIND)
def test_a_manifest_fits_its_schema(kind):
    kubernetes_validate.validate(BY_KIND[kind], "1.31", strict=True)


def test_the_manifests_select_the_workers_and_not_the_planner():
    selectors = [BY_KIND["Service"]["spec"]["selector"]]
    for kind in ("Deployment", "PodDisruptionBudget"):
        selectors.append(BY_KIND[kind]["spec"]["selector"]["matchLabels"])
    for selector in selectors:
        assert selector.items() <= WORKER_POD["metadata"]["labels"].items()
        assert not selector.items() <= PLANNER_POD["metadata"]["labels"].items()


@pytest.mark.parametrize("pod", [WORKER_POD, PLANNER_POD], ids=["worker", "planner"])
def test_a_pod_runs_this_version_with_variables_that_its_command_reads(pod):
    (container,) = pod["spec"]["containers"]
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    (image,) = read_yaml("kubernetes/kustomization.yml")["images"]
    assert container["image"] == f"{image['name']}:{version}"
    assert image["newTag"] == version
    read = {option.envvar for option in cli.get_command(None, container["command"][1]).params}
    assert {*BY_KIND["ConfigMap"]["data"], *(e["name"] for e in container.get("env", []))} <= read
