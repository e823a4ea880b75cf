import ast
import contextlib
import os
import subprocess
import sys
import sysconfig
import time

import pytest

from agent.simulation.servers import free_port
from benchmarks.rig import wait_for
from tests.support import ROOT
from tests.web.awkward import fetch

#: Each package may import only from the rows below its own.
ORDER = [
    {"feederlens"},
    {"__main__", "interface"},
    {"cli"},
    {"simulation", "commissioning"},
    {"service", "fleet"},
    {"web", "report"},
    {"monitoring", "site"},
    {"files", "storage", "messaging"},
    {"drivers", "moments", "wire"},
    {"calibration"},
    {"estimation"},
    {"measurements"},
    {"diagnosis"},
    {"loads"},
    {"network"},
    {"arrays", "errors", "quality", "__init__"},
]
ROW = {package: row for row, packages in enumerate(ORDER) for package in packages}
CORE = {package for package, row in ROW.items() if row >= ROW["calibration"]}
#: All that the core may take from outside: nothing here opens a file or a socket, or reads a clock.
PURE = {"numpy", "pydantic", "math", "cmath", "collections", "dataclasses", "functools", "itertools", "operator"}
PURE |= {"typing", "datetime", "difflib", "hashlib", "heapq", "bisect", "enum"}


def package_of(module):
    top, _, rest = module.partition(".")
    return rest.partition(".")[0] or "__init__" if top == "agent" else top


def imports():
    """Each module of the product with each module that it imports, anywhere in its text."""
    for folder in ("feederlens", "agent", "drivers"):
        for path in (ROOT / folder).rglob("*.py"):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import):
                    yield from ((module, alias.name) for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    assert node.level == 0, module
                    for name in (alias.name for alias in node.names):
                        yield module, node.module if name == "__version__" else f"{node.module}.{name}"


def test_each_package_imports_only_from_the_rows_below_it():
    edges = {(package_of(module), package_of(imported)) for module, imported in imports()}
    assert {importer for importer, _ in edges} <= ROW.keys()
    assert [edge for edge in edges if edge[0] != edge[1] and edge[1] in ROW and ROW[edge[1]] <= ROW[edge[0]]] == []
    assert ("service", "estimation") in edges


def test_the_core_is_pure_and_the_drivers_and_the_two_methods_stand_alone():
    found = list(imports())
    outside = {package_of(imported) for module, imported in found if package_of(module) in CORE} - CORE
    assert {"numpy"} <= outside <= PURE
    learned = "agent.estimation.learned"
    paper = "agent.estimation.paper"
    for one, other in (("drivers", "agent"), (learned, paper), (paper, learned)):
        assert [pair for pair in found if pair[0].startswith(one) and pair[1].startswith(other)] == []


def python(code):
    clean = {name: value for name, value in os.environ.items() if not name.endswith("NUM_THREADS")}
    return subprocess.run([sys.executable, "-c", code], text=True, env=clean, check=True, capture_output=True).stdout


def test_run_imports_no_heavy_tool_and_uses_one_blas_thread():
    threads, *loaded = python(
        "import os, sys, agent.__main__\n"
        "sys.argv = ['feederlens', 'run', '--config', 'absent.toml']\n"
        "agent.__main__.start()\n"
        "print(len(os.listdir('/proc/self/task')), *(name for name, module in sys.modules.items() if module))"
    ).split()
    heavy = {"pandas", "scipy", "matplotlib", "opendssdirect", "pandapower", "amqtt", "prometheus_client", "tqdm"}
    heavy |= {"psycopg", "jmespath", "agent.fleet", "agent.web", "agent.service.remote"}
    assert "agent.service.gateway" in loaded
    assert threads == "1"
    assert heavy & set(loaded) == set()


def test_importing_changes_no_setting_of_the_process():
    code = "import os; before = dict(os.environ); import feederlens, agent.cli.run; print(os.environ == before)"
    assert python(code) == "True\n"


def test_the_wheel_runs_outside_the_checkout(rig, tmp_path):
    """It is unpacked beside this environment's libraries, but without its link to the checkout."""
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, tmp_path / "lib"], check=True)
    rig.write("[web]\nlisten = '127.0.0.1:0'", interval=0.1, report=0.2)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path / 'lib'}:{sysconfig.get_path('purelib')}"}
    command = [sys.executable, "-S", "-m", "agent"]
    subprocess.run([*command, "init", "--out", "other.toml"], cwd=tmp_path, env=environment, check=True)
    subprocess.run([sys.executable, "-S", "-c", "import feederlens"], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "lib" / "feederlens" / "py.typed").exists()
    page = f"127.0.0.1:{free_port()}"
    for words in (["run", "--config", rig.path], ["collect", "--broker", rig.broker.url, "--listen", page]):
        rig.processes.append(subprocess.Popen([*command, *words], cwd=tmp_path, env=environment))
    assert wait_for(lambda: rig.heard.on("/estimate"))[0]["seq"] == 1

    def collected():
        with contextlib.suppress(OSError):
            return '"live":true' in fetch(f"http://{page}/api/sites")[1]

    wait_for(collected, each=lambda: time.sleep(0.1))
    assert fetch(f"http://{page}/fleet.js")[0] == 200


@pytest.mark.slow
def test_the_install_script_installs_and_upgrades(tmp_path):
    site = tmp_path / "etc" / "feederlens" / "site.toml"
    for run in range(3):
        subprocess.run([ROOT / "systemd" / "install.sh"], env=os.environ | {"DESTDIR": str(tmp_path)}, check=True)
        assert site.read_text().count("# mine") == run
        site.write_text(site.read_text() + "# mine\n")
    assert "sunspec" in subprocess.check_output([tmp_path / "usr/local/bin/feederlens", "meter", "list"], text=True)
    assert len(list((tmp_path / "opt" / "feederlens").glob("release-*"))) == 2
    assert (tmp_path / "etc/systemd/system/feederlens.service").exists()
