"""The site file's keys have the defaults that the manual gives, and do what it says."""

import re
import tomllib
from datetime import UTC

import pytest

from agent.errors import InputError
from agent.files.networks.native import dump_network
from agent.loads.history import DAY, build_history
from agent.measurements.reading import as_reading
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from agent.site import config
from agent.site.assembly import assemble_gateway
from agent.storage.readings import stored_readings
from agent.storage.retention import stored_estimates
from tests.support import NOON, ROOT

METER = '[[meters]]\nprofile = "eastron-sdm630"\nurl = "tcp://127.0.0.1:5020"\n'
SECTIONS = {
    "The site file": config.Site,
    "`[[meters]]`": config.MeterConfig,
    "`[[sensors]]`": config.SensorConfig,
    "`[mqtt]`": config.MqttConfig,
    "`[areas]`": config.AreasConfig,
    "`[storage]`": config.StorageConfig,
    "`[alarms]`": config.AlarmsConfig,
    "`[remote]`": config.RemoteConfig,
}
#: The manual's default is the rule's, which applies where the key has none.
LEFT_TO_THE_RULE = {"unbalance_percent"}


@pytest.fixture
def assembled(tmp_path):
    """Builds a site. The text that it is given follows the keys of the transformer's meter."""
    (tmp_path / "network.json").write_text(dump_network(demo_network()))
    top = 'site = "a"\nnetwork = "network.json"\ndatabase = "site.db"\n[mqtt]\nurl = "mqtt://127.0.0.1:18830"\n'

    def assembled(more=""):
        (tmp_path / "site.toml").write_text(top + METER + more)
        return assemble_gateway(config.load_site(tmp_path / "site.toml"))

    return assembled


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_manuals_defaults_are_the_real_ones(heading):
    manual = (ROOT / "docs" / "site-file.md").read_text()
    section = manual.partition(f"# {heading}\n")[2].partition("\n#")[0]
    rows = re.findall(r'^\| (`.*?`) \| `?(required|[\d.]+|"[\w-]+"|\[[\d, ]*\])`? \|', section, re.MULTILINE)
    assert rows
    for keys, stated in rows:
        for key in set(re.findall(r"`(\w+)`", keys)) - LEFT_TO_THE_RULE:
            field = SECTIONS[heading].model_fields[key]
            if stated == "required":
                assert field.is_required(), key
            else:
                default = list(field.default) if isinstance(field.default, tuple) else field.default
                assert default == tomllib.loads(f"value = {stated}")["value"], key


@pytest.mark.parametrize("more", [METER, 'bus = "23"'], ids=["two", "none"])
def test_exactly_one_meter_is_the_transformers(assembled, more):
    with pytest.raises(InputError, match="exactly one"):
        assembled(more)


def test_meters_with_one_url_share_a_connection_and_are_named_after_their_place(assembled):
    meters = assembled(f'{METER}unit = 2\nline = "line-7"\n{METER.replace("5020", "5021")}bus = "23"').meters
    assert list(meters) == ["", "line-7", "23"]
    assert meters["line-7"].link is meters[""].link
    assert meters["23"].link is not meters[""].link


def test_a_meters_ratios_and_wiring_reach_its_readings(assembled):
    meter = assembled("ct_ratio = 40\nvt_ratio = 2\nreversed_cts = [1]\nphase_order = [3, 1, 2]").meters[""]
    assert meter.wiring.apply({"v1": 115, "i1": 2, "p1": -200}) == {"v3": 230, "i3": 80, "p3": 16_000}


def test_the_meters_voltage_sd_goes_into_the_band(assembled):
    estimator = assembled("voltage_sd = 1.2").estimator
    estimator.adopt(estimator.train(build_history(estimator.feeder, [], [], UTC, NOON)))
    estimate = estimator.step(NOON, 1, as_reading(Plant(demo_network(), 1).read(NOON)))
    assert estimate.voltages.sd[:3] == pytest.approx([1.2] * 3, rel=0.02)
    assert estimate.voltages.sd.min() > 1.15


def test_one_layer_gives_no_subareas_and_boundaries_give_areas_their_names(assembled):
    assert not assembled("[areas]\nlayers = 1").estimator.subareas
    areas = assembled('[areas]\nboundaries = ["14", "17"]').estimator.subareas
    assert [area.name for area in areas] == ["14", "17"]


@pytest.mark.parametrize(
    ("keys", "limits"),
    [
        ('rule = "as60038"', (216.2, 253, 2)),
        ("nominal_voltage = 240", (216, 264, 2)),
        ("under = 220\nunbalance_percent = 3", (220, 253, 3)),
    ],
)
def test_the_alarms_keys_set_the_limits(assembled, keys, limits):
    rule = assembled(f"[alarms]\n{keys}").rule
    assert (rule.under, rule.over, rule.unbalance_percent) == limits


def test_readings_records_and_roll_ups_are_each_kept_for_their_own_days(rig):
    rig.write("[storage]\nreadings_days = 1\noutbox_days = 3\nrollup_days = 5")
    store = rig.start().store
    rig.step(3)
    rig.drain()

    def kept_after(days):
        """How many readings, records, and records or roll-ups there are."""
        rig.time.advance(days * DAY)
        store.commit()
        readings = sum(len(times) for _, _, times, _ in stored_readings(store.db))
        return readings, store.db["records"].count, len([*stored_estimates(store.db)])

    assert kept_after(0.9) == (3, 2, 2)
    assert kept_after(0.2) == (0, 2, 2)
    assert kept_after(2) == (0, 0, 1)
    assert kept_after(2) == (0, 0, 0)


def test_a_further_meter_or_an_agent_that_cannot_be_set_up_is_left_out(assembled):
    assembly = assembled(f'{METER}line = "gone"\n{METER}bus = "23"\n[areas]\nagents = ["nowhere"]')
    assert assembly.left_out.keys() == {"meter gone", "agent nowhere"}
    assert list(assembly.meters) == ["", "23"]
