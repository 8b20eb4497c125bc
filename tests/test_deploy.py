"""The deployment files and the manual say things that the program accepts."""

import re
import shlex
import shutil
import subprocess
import sys
import urllib.request

import nbclient
import nbformat
import pytest
import yaml

from harness import free_port, messages, wait_for
from tables import DOCS
from tangentd.cli import _parser
from tangentd.serving.config import SETTINGS, make_config

DEPLOY = DOCS.parent / "deploy"
RULES = DEPLOY / "prometheus/alerts.yaml"
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


def test_the_example_configuration_is_valid_and_shows_every_setting(tmp_path):
    text = re.sub(r"^# (\w+ = )", r"\1", (DEPLOY / "tangentd.toml").read_text(), flags=re.M)
    (tmp_path / "all.toml").write_text(text)
    assert make_config(DEPLOY / "tangentd.toml", {}).source == "tcp://127.0.0.1:5502"
    assert make_config(tmp_path / "all.toml", {}).shard == (0, 2)
    assert set(re.findall(r"^(\w+) = ", text, re.M)) == set(SETTINGS)


def test_the_units_and_containers_run_valid_commands(tmp_path):
    commands = []
    for unit in DEPLOY.glob("systemd/*.service"):
        line = re.search(r"ExecStart=\S+ (.*)", unit.read_text().replace("\\\n", ""))[1]
        commands.append(line.replace("%i", "1").replace("${SHARDS}", "2").split())
    for service in yaml.safe_load((DEPLOY / "container/compose.yaml").read_text())["services"].values():
        commands.append([re.sub(r"\$\{.*\}", "daq", word) for word in service["command"]])
    settings, _, shards = yaml.safe_load_all((DEPLOY / "kubernetes/shards.yaml").read_text())
    commands.append(
        [
            word.replace("$(SHARD)", "3")
            for word in shards["spec"]["template"]["spec"]["containers"][0]["args"]
        ]
    )
    (tmp_path / "c.toml").write_text(settings["data"]["tangentd.toml"])
    for command in commands:
        options = _parser().parse_args(command)
        if command[0] == "serve":
            config = make_config(options.config and tmp_path / "c.toml", vars(options))
    assert len(commands) == 11 and config.shard == (3, shards["spec"]["replicas"])


def test_systemd_accepts_the_units(tool, tmp_path):
    folder = shutil.copytree(DEPLOY / "systemd", tmp_path / "units")
    for unit in folder.glob("*.service"):
        unit.write_text(
            unit.read_text()
            .replace("/opt/tangentd/bin/tangentd", sys.executable)
            .replace("/bin/kill", sys.executable)
        )
    units = [str(unit).replace("@.", "@0.") for unit in folder.glob("*.service")]
    result = subprocess.run([tool("systemd-analyze"), "verify", *units], capture_output=True, text=True)
    assert result.returncode == 0 and "tangentd" not in result.stderr, result.stderr


@pytest.fixture
def metrics(sim, attach):
    port = free_port()
    attach(sim.path, "--metrics", f"127.0.0.1:{port}")
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as reply:
        return reply.read().decode()


def test_alerts_use_real_metrics(metrics):
    assert set(re.findall(r"tangentd_\w+", RULES.read_text())) <= set(re.findall(r"# TYPE (\w+)", metrics))


def test_prometheus_accepts_the_alerts_and_the_metrics(tool, metrics):
    subprocess.run([tool("promtool"), "check", "rules", RULES], check=True)
    subprocess.run([tool("promtool"), "check", "metrics"], input=metrics, text=True, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_commands_parse_and_its_links_lead_somewhere(page):
    text = page.read_text("utf-8").replace("\\\n", "")
    for line in re.findall(r"^tangentd (.*)", "\n".join(re.findall(r"```sh\n(.*?)```", text, re.S)), re.M):
        assert _parser().parse_args(shlex.split(line.removesuffix("&"), comments=True)).run
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists()


def test_the_manuals_subscriber_works(sim, attach, tmp_path):
    feed, service, _ = attach(sim.path)
    code = re.search(r"```python\n(.*?)```", (DOCS / "formats.md").read_text("utf-8"), re.S)[1]
    with (
        (tmp_path / "out").open("w") as out,
        subprocess.Popen(
            [sys.executable, "-uc", code.replace("tcp://127.0.0.1:5600", service.events)], stdout=out
        ) as subscriber,
    ):
        try:
            wait_for(
                lambda: feed.send(messages(sim.file(1), 1)) or (tmp_path / "out").read_text().endswith("\n")
            )
        finally:
            subscriber.kill()
    assert f"[{int(sim.events['energy'][0])}." in (tmp_path / "out").read_text()


def test_the_recorder_is_stopped_last():
    services = yaml.safe_load((DEPLOY / "container/compose.yaml").read_text())["services"]
    assert services["serve"]["depends_on"] == ["record"] and "depends_on" not in services["record"]
    assert "Before=tangentd-serve.service" in (DEPLOY / "systemd/tangentd-record.service").read_text()
    assert "After=tangentd-record.service" in (DEPLOY / "systemd/tangentd-shard@.service").read_text()


@pytest.mark.slow
def test_the_notebook_goes_from_files_to_a_fitted_line(monkeypatch, tmp_path):
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbclient.execute(nbformat.read(DOCS / "first-line.ipynb", 4), cwd=tmp_path)
    printed = "".join(output.get("text", "") for output in notebook.cells[-1].outputs)
    peak, fwhm = map(float, re.search(r"energy: peak (\S+) eV, FWHM (\S+)", printed).groups())
    assert peak == pytest.approx(8047.8, abs=0.6) and fwhm == pytest.approx(3.7, abs=0.8)
