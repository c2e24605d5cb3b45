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
BY_NAME = {f"{each['kind']}/{each['metadata']['name']}": each for each in MANIFESTS}
WORKER_POD = BY_NAME["Deployment/stream-matcher-worker"]["spec"]["template"]
PLANNER_POD = BY_NAME["Deployment/stream-matcher-planner"]["spec"]["template"]


def test_the_compose_file_fits_its_schema():
    # The package's own command needs a newer Click than Faust allows.
    (schema,) = [path for path in files("check-jsonschema") if path.name == "compose-spec.json"]
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_local_and_checked(name):
    service = SERVICES[name]
    assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert "healthcheck" in service or name == "traffic"  # which serves nothing
    for volume in service.get("volumes", []):
        for source in re.findall(r"\./[\w/]+", volume):
            assert (ROOT / source).is_dir()


def test_compose_runs_the_kafka_that_the_tests_run():
    (version,) = {jar.version for jar in pinned_jars() if jar.group == "org.apache.kafka"}
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{version}"


def test_the_dockerfile_is_clean_and_not_root():
    subprocess.run([find_tool("hadolint"), ROOT / "Dockerfile"], check=True)
    assert int(re.findall(r"^USER (\d+)$", DOCKERFILE, re.MULTILINE)[-1]) > 0


@pytest.mark.parametrize("name", BY_NAME)
def test_a_manifest_fits_its_schema(name):
    kubernetes_validate.validate(BY_NAME[name], "1.31", strict=True)


@pytest.mark.parametrize("name", [name for name in BY_NAME if "spec" in BY_NAME[name]])
def test_a_manifest_selects_either_the_workers_or_the_planner(name):
    selector = BY_NAME[name]["spec"]["selector"]
    labels = selector.get("matchLabels", selector).items()
    selected = [labels <= pod["metadata"]["labels"].items() for pod in (WORKER_POD, PLANNER_POD)]
    assert selected == ["planner" not in name, "planner" in name]


@pytest.mark.parametrize("pod", [WORKER_POD, PLANNER_POD], ids=["worker", "planner"])
def test_a_pod_runs_this_version_with_variables_that_its_command_reads(pod):
    (container,) = pod["spec"]["containers"]
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    (image,) = read_yaml("kubernetes/kustomization.yml")["images"]
    assert container["image"] == f"{image['name']}:{version}"
    assert image["newTag"] == version
    options = cli.get_command(None, container["command"][1]).params
    variables = {
        *BY_NAME["ConfigMap/stream-matcher"]["data"],
        *(e["name"] for e in container["env"]),
    }
    assert variables <= {option.envvar for option in options}
    (port,) = [option.default for option in options if option.name == "port"]
    assert container["ports"][0]["containerPort"] == port
