import ast
import os
import subprocess
import sys
import sysconfig

import pytest

from benchmarks.rig import wait_for
from tests.support import LONG, ROOT

OUTSIDE_WORLD = ("socket", "sqlite", "time", "os", "pathlib", "paho", "pymodbus", "logging", "threading", "drivers")
PURE_MAY_USE = ("agent.arrays", "agent.errors", "agent.estimation", "agent.network")


def imports(folder):
    for path in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from [node.module] if isinstance(node, ast.ImportFrom) else (alias.name for alias in node.names)


def test_the_estimator_is_pure_and_the_drivers_stand_alone():
    pure = {*imports("agent/network"), *imports("agent/estimation")}
    assert "numpy" in pure
    assert [name for name in pure if name.startswith(OUTSIDE_WORLD) or "importers" in name] == []
    assert [name for name in pure if name.startswith("agent") and not name.startswith(PURE_MAY_USE)] == []
    assert [name for name in imports("drivers") if name.startswith("agent")] == []


def test_run_imports_no_heavy_tool_and_uses_one_blas_thread():
    code = "import agent.cli.run, sys, os; print(len(os.listdir('/proc/self/task')), *sys.modules)"
    clean = {name: value for name, value in os.environ.items() if not name.endswith("NUM_THREADS")}
    threads, *loaded = subprocess.check_output([sys.executable, "-c", code], text=True, env=clean).split()
    heavy = {
        "pandas",
        "scipy",
        "matplotlib",
        "opendssdirect",
        "pandapower",
        "amqtt",
        "prometheus_client",
        "click",
        "tqdm",
    }
    assert (threads, heavy & set(loaded)) == ("1", set())


def test_the_wheel_runs_outside_the_checkout(rig, tmp_path):
    """It is unpacked beside this environment's libraries, but without its link to the checkout."""
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, tmp_path / "lib"], check=True)
    rig.write("[web]\nlisten = '127.0.0.1:0'", interval=0.1, report=0.2)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path / 'lib'}:{sysconfig.get_path('purelib')}"}
    command = [sys.executable, "-S", "-m", "agent"]
    subprocess.run([*command, "init", "--out", "other.toml"], cwd=tmp_path, env=environment, check=True)
    rig.processes.append(subprocess.Popen([*command, "run", "--config", rig.path], cwd=tmp_path, env=environment))
    assert wait_for(lambda: rig.heard.on("/estimate"))[0]["seq"] == 1


@pytest.mark.long
@pytest.mark.skipif(not LONG, reason="it installs packages; see make test-long")
def test_the_install_script_installs_and_upgrades(tmp_path):
    site = tmp_path / "etc" / "feederlens" / "site.toml"
    for run in range(3):
        subprocess.run([ROOT / "systemd" / "install.sh"], env=os.environ | {"DESTDIR": str(tmp_path)}, check=True)
        assert site.read_text().count("# mine") == run
        site.write_text(site.read_text() + "# mine\n")
    assert "sunspec" in subprocess.check_output([tmp_path / "usr/local/bin/feederlens", "meter", "list"], text=True)
    assert len(list((tmp_path / "opt" / "feederlens").glob("release-*"))) == 2
    assert (tmp_path / "etc/systemd/system/feederlens.service").exists()
