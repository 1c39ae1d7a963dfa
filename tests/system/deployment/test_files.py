"""The deployment's files, judged by the programs that read them."""

import json
import subprocess
import tomllib

import pytest
import yaml

from tests.support.common import ROOT, program
from tests.system.deployment.stack import ENV, compose, services


@pytest.fixture(scope="module")
def defined():
    return services()


def test_nothing_starts_on_the_example_env_alone():
    done = compose()
    assert done.returncode and "set it in .env" in done.stderr


def test_no_password_has_a_default():
    text = (ROOT / "docker-compose.yml").read_text()
    for name in ENV:
        assert f"${{{name}:?" in text and f"${{{name}:-" not in text and f"${{{name}-" not in text
        assert f"\n{name}=\n" in (ROOT / ".env.example").read_text()


def test_ports_are_on_loopback_and_distinct(defined):
    ports = [port.split(":") for service in defined.values() for port in service["ports"]]
    assert {host for host, _, _ in ports} == {"127.0.0.1"}
    assert len({outside for _, outside, _ in ports}) == len(ports)


def test_mounted_files_exist_and_are_read_only(defined):
    mounts = [volume.split(":") for service in defined.values() for volume in service["volumes"]]
    files = [(source, mode) for source, _, mode in mounts if source.startswith("/")]
    assert files and all((ROOT / source).exists() and mode == "ro" for source, mode in files)


def test_the_image_gets_every_part_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {*project["tool"]["setuptools"]["package-dir"].values(), project["project"]["readme"]}
    assert {f"!{name}" for name in needed} <= set((ROOT / ".dockerignore").read_text().split())


def test_grafana_is_pointed_at_its_dashboard_and_at_prometheus(defined):
    folder = ROOT / "config/grafana"
    (source,) = yaml.safe_load((folder / "provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    (provider,) = yaml.safe_load((folder / "provisioning/dashboards/tickdex.yml").read_text())["providers"]
    panels = json.loads((folder / "dashboards/tickdex.json").read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    assert (
        source["url"] == f"http://prometheus:{defined['prometheus']['ports'][0].split(':')[2].split('/')[0]}"
    )
    assert f"{folder / 'dashboards'}:{provider['options']['path']}:ro" in defined["grafana"]["volumes"]


def test_alerts_fire_when_they_should_and_only_then():
    cases = ROOT / "tests/system/deployment/alerts_test.yml"
    done = subprocess.run([program("promtool"), "test", "rules", cases], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    (group,) = yaml.safe_load((ROOT / "config/prometheus/alerts.yml").read_text())["groups"]
    checks = [
        check for test in yaml.safe_load(cases.read_text())["tests"] for check in test["alert_rule_test"]
    ]
    for fires in (True, False):
        tried = {check["alertname"] for check in checks if bool(check.get("exp_alerts")) == fires}
        assert tried == {rule["alert"] for rule in group["rules"]}
