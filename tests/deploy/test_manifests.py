"""What can be checked of deploy/ without Docker or Kubernetes."""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import kubernetes_validate
import pytest
import typer
import yaml

from quantinfer.api_schemas.limits import Limits
from quantinfer.cli.serve import serve
from quantinfer.service.settings import Settings
from tests.requirements import ROOT

DEPLOY = ROOT / "deploy"
KUBERNETES = "1.33"
[CLUSTER] = yaml.safe_load_all((DEPLOY / "kuberay" / "ray-cluster.yaml").read_text())
API = list(yaml.safe_load_all((DEPLOY / "kuberay" / "api.yaml").read_text()))
GROUPS = [CLUSTER["spec"]["headGroupSpec"], *CLUSTER["spec"]["workerGroupSpecs"]]
PODS = [group["template"]["spec"] for group in (*GROUPS, API[0]["spec"])]


def run(program, *arguments):
    command = [Path(sys.executable).with_name(program), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", ["Dockerfile", "cuda.Dockerfile"])
def test_an_image_passes_hadolint_is_not_root_and_installs_what_exists(name):
    run("hadolint", DEPLOY / name)
    text = (DEPLOY / name).read_text()
    assert re.findall(r"^USER (.*)", text, re.MULTILINE) == ["10001"]
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert set(re.search(r'"\.\[(.*)\]"', text)[1].split(",")) <= extras.keys()
    copied = re.findall("^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert re.search(r"-c (\S+)", text)[1] in copied
    assert [name for name in copied if not (ROOT / name).exists()] == []


def test_compose_follows_its_schema():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def test_resources_and_ray_s_pods_follow_the_kubernetes_schemas():
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "a"}, "spec": pod} for pod in PODS
    ]
    for resource in (*API, *pods):
        kubernetes_validate.validate(resource, KUBERNETES, strict=True)
    assert all(pod["securityContext"]["runAsNonRoot"] for pod in PODS)


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.get("groupName", "head"))
def test_ray_s_pods_are_probed_on_ports_that_a_plain_ray_opens(group):
    """KubeRay fills in any probe that is left out, with one that needs ray[default]."""
    container = group["template"]["spec"]["containers"][0]
    named = {port["name"]: port["containerPort"] for port in container.get("ports", [])}
    opened = group["rayStartParams"]["node-manager-port"] if "groupName" in group else 6379
    for probe in ("readinessProbe", "livenessProbe"):
        port = container[probe]["tcpSocket"]["port"]
        assert named.get(port, port) == int(opened)


def test_the_cuda_image_looks_for_the_driver_where_gke_mounts_it():
    final_stage = (DEPLOY / "cuda.Dockerfile").read_text().rpartition("FROM ")[2]
    assert "/usr/local/nvidia/lib64" in re.search(r"LD_LIBRARY_PATH=(\S+)", final_stage)[1].split(
        ":"
    )


def test_the_groups_scale_as_far_as_the_dispatcher_asks():
    _, cpus, gpus = GROUPS
    asked = {one["name"]: one.get("value") for one in PODS[0]["containers"][1]["env"]}
    cores = int(cpus["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"])
    assert CLUSTER["spec"]["enableInTreeAutoscaling"]
    assert gpus["minReplicas"] == 0
    assert gpus["maxReplicas"] == int(asked["QUANTINFER_AUTOSCALE_GPUS"])
    assert cores * cpus["minReplicas"] == int(asked["QUANTINFER_IDLE_CPUS"])
    assert cores * cpus["maxReplicas"] == int(asked["QUANTINFER_AUTOSCALE_CPUS"])
    assert CLUSTER["spec"]["rayVersion"].split(".")[:2] == version("ray").split(".")[:2]


def test_the_dispatcher_is_restarted_when_it_ends():
    assert CLUSTER["spec"]["autoscalerOptions"]["version"] == "v1"
    assert PODS[0].get("restartPolicy", "Always") == "Always"


def test_commands_settings_and_versions_are_those_of_this_release():
    application = typer.Typer()
    application.command()(serve)
    parser = typer.main.get_command(application)
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    containers = [
        *compose["services"].values(),
        *(one for pod in PODS for one in pod["containers"]),
    ]
    commands = [container["command"] for container in containers if "command" in container]
    assert len(commands) == 4
    for command in commands:
        assert command[:2] == ["quantinfer", "serve"]
        Settings(role=parser.make_context("serve", command[2:]).params["role"])

    text = "".join(path.read_text() for path in DEPLOY.rglob("*") if path.is_file())
    named = {name.lower() for name in re.findall(r"QUANTINFER_(\w+)", text)}
    # The build reads this one.
    assert named - {"require_kernel"} <= Settings.model_fields.keys() | Limits.model_fields.keys()
    assert set(re.findall(r"quantinfer:(\d[\d.]*\d)", text)) == {version("quantinfer")}
