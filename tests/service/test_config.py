import pytest

from agent.errors import InputError
from agent.site.config import AgentSite, load_site, parse_config, read_toml
from tests.support import ROOT, cli

SITE = (ROOT / "config" / "site.toml").read_text()


def load(tmp_path, content):
    (tmp_path / "site.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_site(tmp_path / "site.toml")


@pytest.mark.parametrize(
    "content",
    [
        SITE.encode("utf-8-sig"),
        SITE.replace("\n", "\r\n").encode("utf-16"),
        ("# Straße\n" + SITE).encode("cp1252"),
        SITE.replace("site =", "Site =").replace("[mqtt]", "[MQTT]").replace(" = ", "\xa0= "),
    ],
)
def test_a_site_file_as_people_save_it_gives_the_same(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, SITE)
    assert load(tmp_path, content).network == tmp_path / "network.json"


def test_every_fault_is_listed_at_once_with_its_key(tmp_path):
    bad = SITE.replace("interval = 1.0", "intervall = 1.0").replace("unit = 1", "unit = 300").replace('"UTC"', '"Mars"')
    with pytest.raises(InputError) as error:
        load(tmp_path, bad.replace('"mqtt://127.0.0.1:1883"', '"mqtt://h"\nca_file = "ca.pem"'))
    assert all(part in str(error.value) for part in ("4 faults", "intervall", "meters[1].unit", "timezone", "mqtts://"))


@pytest.mark.parametrize(
    ("right", "wrong", "advice"),
    [
        ("[[meters]]", "[meters]", "Write each as [[meters]]"),
        ("[mqtt]", "[[mqtt]]", "Write it as [mqtt]"),
        ("interval = 1.0", "web = true", "under a line [web]"),
        ("unit = 1", "reversed_cts = 2", "Put it in square brackets"),
    ],
)
def test_wrong_brackets_are_answered_with_the_right_ones(tmp_path, right, wrong, advice):
    with pytest.raises(InputError) as error:
        load(tmp_path, SITE.replace(right, wrong))
    assert advice in str(error.value)


def test_a_decimal_comma_names_its_line(tmp_path):
    with pytest.raises(InputError, match=r"line 5.*decimal point"):
        load(tmp_path, SITE.replace("interval = 1.0", "interval = 0,5"))


def test_the_examples_are_valid_and_init_overwrites_nothing(tmp_path):
    assert cli("init", "--site", "tx-0417", "--out", "-").out == SITE
    assert parse_config(AgentSite, read_toml(ROOT / "config" / "agent.toml"), ROOT).area == "14"
    (tmp_path / "site.toml").write_text("mine")
    assert cli("init", "--out", tmp_path / "site.toml").status == 1
    assert (tmp_path / "site.toml").read_text() == "mine"
