import argparse
import contextlib
import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from urllib.request import urlopen

import pytest
from pydantic import BaseModel

from agent.cli import COMMANDS, build_parser
from agent.files.rules import presets
from agent.fleet import view
from agent.fleet.schema import open_fleet
from agent.fleet.sites import NEEDS
from agent.loads import factors
from agent.messaging.schemas import BY_TOPIC
from agent.quality import AlarmKind, Flag, Reason
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from agent.simulation.servers import free_port
from agent.site import config
from benchmarks.rig import wait_for
from drivers.profile import Entry, Profile, load_profile, profile_names
from tests.support import NOON, ROOT, minutes, trained


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def leaves(parser, words=("feederlens",)):
    below = [action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    if not below:
        yield " ".join(words), parser
    for name, child in below[0].items() if below else ():
        yield from leaves(child, (*words, name))


def test_every_command_and_flag_is_documented():
    text = page("commands")
    general = text.partition("Commands that read CSV")[2]
    for name, parser in leaves(build_parser(list(COMMANDS))):
        (row,) = [line for line in text.splitlines() if line.startswith(f"| `{name}")]
        flags = {flag for action in parser._actions for flag in action.option_strings if flag.startswith("--")}
        assert {flag for flag in flags - {"--help"} if f"`{flag}`" not in row + general} == set(), name


def test_every_key_profile_rule_flag_and_metric_is_documented():
    sections = [model for model in vars(config).values() if isinstance(model, type) and issubclass(model, BaseModel)]
    keys = {key for model in sections for key in model.model_fields}
    assert {key for key in keys if not re.search(rf"`\[*(mqtt\.)?{key}\]*`", page("site-file"))} == set()
    assert [
        key for key in (*Profile.model_fields, *Entry.model_fields, *profile_names()) if key not in page("meters")
    ] == []
    assert [name for name in (*Flag, *Reason) if f"`{name}`" not in page("mqtt")] == []
    metrics = re.findall(r'\(\s*"([a-z_]+)",\s+"[A-Z1]', (ROOT / "agent" / "web" / "metrics.py").read_text())
    assert len(metrics) > 10
    assert [name for name in (*presets(), *metrics) if f"`{name}`" not in page("monitoring")] == []


def test_the_table_of_alarms_has_exactly_the_real_kinds():
    table = page("monitoring").partition("| Kind |")[2].partition("\n\n")[0]
    first_column = "".join(re.findall(r"^\| (.*?) \|", table, re.MULTILINE))
    assert re.findall(r"`(.*?)`", first_column) == list(AlarmKind)


def test_the_collectors_needs_metrics_and_views_are_documented(tmp_path):
    text = page("fleet")
    assert re.findall(r"^\| `([a-z-]+)` \| [A-Z]", text.partition("| Need |")[2].partition("| Route |")[0], re.M) == [
        *NEEDS
    ]
    assert re.findall(r'^  "?([a-z-]+)"?:', (ROOT / "agent/web/static/needs.js").read_text(), re.M) == [*NEEDS]
    assert [
        m.name for m in view.metrics([], {}, is_well=True) if f"`{m.name.removeprefix('feederlens_')}" not in text
    ] == []
    with contextlib.closing(open_fleet(str(tmp_path / "fleet.db"), write=True)) as db:
        for (name,) in db.run("SELECT name FROM sqlite_master WHERE type = 'view'"):
            (row,) = [line for line in text.splitlines() if line.startswith(f"| `{name}`")]
            assert {column for _, column, *_ in db.run(f"PRAGMA table_info({name})")} == {
                *re.findall(r"`(\w+)`", row)[1:]
            }
        assert db.run(re.sub(r"\$__\w+\(\)", "0", re.findall(r"```sql\n(.*?)```", text, re.S)[0])) == []


def test_links_lead_somewhere():
    for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
            file = path.parent / target if target else path
            assert file.exists(), (path.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        assert path.name == "README.md" or f"docs/{path.name}" in (ROOT / "README.md").read_text()


def test_each_source_file_that_the_manual_names_is_there():
    files = [
        path.as_posix()
        for folder in ("agent", "drivers", "tests", "benchmarks")
        for path in (ROOT / folder).rglob("*.py")
    ]
    named = re.findall(r"`([\w/]+\.py)`", page("development") + page("method"))
    assert len(named) > 40
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []


def test_the_manuals_new_factor_works_as_it_is_written(monkeypatch):
    loading, row = re.findall(r"```python\n(.*?)```", page("development").partition("## Adding a factor")[2], re.S)[:2]
    names = dict(vars(factors))
    exec(loading, names)
    ((name, factor),) = eval(f"{{{row}}}", names).items()
    monkeypatch.setitem(factors.FACTORS, name, factor)
    network = demo_network()
    lamps = [replace(customer, name=f"lamp-{k}") for k, customer in enumerate(network.customers[:6])]
    plant = Plant(replace(network, customers=(*network.customers, *lamps)), 1)
    time, reading = next(minutes(plant, NOON, 1))
    boundary = trained(plant).step(time, 60, reading).boundary
    assert boundary.vector[boundary.layout.factor("lamps")] != 0


def test_each_promise_has_a_test():
    listed = page("operation").partition("## Promises")[2]
    promises = [" ".join(item.partition("\n\n")[0].split()) for item in listed.split("\n- ")[1:]]
    rows = re.findall(r"^\| (.*) \| (`test_.*) \|$", page("development"), re.MULTILINE)
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    assert len(rows) > 40
    for promise, (words, names) in zip(promises, rows, strict=True):
        assert words in promise
        for name in re.findall(r"test_\w+", names):
            assert f"def {name}(" in tests


def test_no_test_is_left_to_the_long_form_alone():
    """CI does not run that form."""
    for path in (ROOT / "tests").rglob("*.py"):
        assert not re.search(r"skip.*\bLONG\b|\bLONG\b.*\n.*pytest\.skip", path.read_text()), path


def test_the_example_payloads_have_exactly_the_real_fields():
    examples = re.findall(r"^### `(\w+)`.*?```json\n(.*?)```", page("mqtt"), re.DOTALL | re.MULTILINE)
    assert [kind for kind, _ in examples] == ["estimate", "alarm", "status"]
    for kind, text in examples:
        assert json.loads(BY_TOPIC[kind].model_validate_json(text).model_dump_json()) == json.loads(text)


def test_the_example_profile_loads(tmp_path):
    (tmp_path / "mine.toml").write_text(re.findall(r"```toml\n(.*?)```", page("meters"), re.DOTALL)[0])
    assert load_profile("mine.toml", folder=tmp_path).title == "Example meter"


@pytest.mark.timeout(200)
def test_the_commissioning_page_followed_word_for_word_ends_on_the_status_page(tmp_path):
    """Only the ports differ, so that they are free."""
    text = page("commissioning").replace("5020", str(free_port())).replace("18830", str(free_port()))
    text = text.replace("8080", str(free_port()))
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}}
    terminals = []
    try:
        for command in commands:
            words = shlex.split(command)
            if words[1] in ("simulate", "run") or command == commands[-1]:
                terminals.append(subprocess.Popen(words, stdout=subprocess.PIPE, text=True, **options))
                while words[1] == "simulate" and "meter at" not in terminals[-1].stdout.readline():
                    assert terminals[-1].poll() is None
            elif words[1] == "status":
                wait_for(lambda words=words: subprocess.run(words, capture_output=True, **options).returncode == 0)
            else:
                subprocess.run(words, check=True, **options)
        assert re.fullmatch(
            r"practice #\d: 2\d\d\.\d ± \d\.\d V at bus \d+ phase \d \(\w+\)\n", terminals[-1].stdout.readline()
        )
        with urlopen(re.findall(r"<(http.*?)>", text)[0] + "api/state") as reply:
            shown = json.load(reply)
        assert shown["validation"]["is_current"]
        assert shown["validation"]["coverage"] > 90
    finally:
        for terminal in terminals:
            terminal.terminate()
            terminal.communicate()
