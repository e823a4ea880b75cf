import json

import numpy as np
import pytest

from agent.loads.history import DAY
from agent.network.supply import Supply
from agent.simulation.devices import BATTERY_EFFICIENCY
from agent.simulation.feeders import demo_network, network_of_kind, random_network
from agent.simulation.field import SmartMeters
from agent.simulation.inverters import LAWS
from agent.simulation.medium_voltage import MediumVoltage
from agent.simulation.plant import Plant
from agent.simulation.street import Activity, Street
from benchmarks import streets
from benchmarks.cases import FIRST_DAY, Case, Run, Series, generate, street_plant
from benchmarks.peers import allocation
from benchmarks.snapshot import snapshot

MINUTES = np.arange(1440)
NOON = FIRST_DAY * DAY + 12 * 3600


def activity_of(plant, days):
    each_day = [plant.households.activity(day, MINUTES) for day in days]
    return Activity(*(np.vstack(arrays) for arrays in zip(*each_day, strict=True)))


@pytest.fixture(scope="module")
def plant():
    return Plant(random_network(80, 1), 1, street=Street())


@pytest.fixture(scope="module")
def fortnight(plant):
    return activity_of(plant, range(FIRST_DAY - 14, FIRST_DAY))


def test_the_homes_own_their_shares_of_devices(plant):
    devices = plant.devices
    assert np.count_nonzero(devices.pv_kw) == 44
    assert np.count_nonzero(devices.battery_kw * devices.pv_kw) == 18
    assert np.count_nonzero(devices.follows_law * devices.pv_kw) == 31
    assert np.count_nonzero(devices.charger_kw) == 24
    assert set(devices.charger_kw) == {0, 3.7, 7.3}


def test_reactive_power_often_leads_and_follows_consumption_weakly(fortnight):
    power = fortnight.appliances
    assert 0.35 < np.mean(power.imag < 0) < 0.6
    assert 0.25 < np.median([np.corrcoef(home.real, home.imag)[0, 1] for home in power.T]) < 0.5
    assert np.mean(power.imag[power.real < 150] < 0) > 0.75


def test_cars_charge_four_times_a_week_mostly_from_the_afternoon(plant, fortnight):
    minute, _ = np.nonzero(np.diff(fortnight.charger, axis=0) > 0)
    assert 3.5 < len(minute) / 2 / np.count_nonzero(plant.devices.charger_kw) < 4.6
    assert 0.7 < np.mean(minute % 1440 >= 15 * 60) < 0.88
    assert 7 < fortnight.charger.sum() / 60_000 / len(minute) < 13, "kWh in a session"


def test_new_chargers_are_absent_from_the_history():
    plant = Plant(demo_network(), 1, street=Street(new_charger_share=0.5, new_chargers_from=FIRST_DAY))
    is_new = plant.devices.charger_is_new
    before = activity_of(plant, range(FIRST_DAY - 4, FIRST_DAY)).charger
    after = activity_of(plant, range(FIRST_DAY, FIRST_DAY + 2)).charger
    assert not before[:, is_new].any()
    assert before[:, ~is_new].any()
    assert after[:, is_new].any()


def test_roofs_peak_by_the_way_that_they_face_and_inverters_clip(plant):
    devices = plant.devices
    has_pv = devices.pv_kw > 0
    peak_hours = devices.solar_watts(np.full(1440, 0.5)).argmax(axis=0) / 60
    assert np.array_equal(np.sign(peak_hours - 12.5)[has_pv], devices.facing[has_pv])
    assert devices.solar_watts(np.ones(1440)).max(axis=0) == pytest.approx(1000 * devices.pv_kw)


def test_a_battery_gives_back_only_what_it_stored(plant, fortnight):
    devices = plant.devices
    watts = fortnight.battery
    stored = np.where(watts > 0, watts * BATTERY_EFFICIENCY, watts / BATTERY_EFFICIENCY).cumsum(axis=0) / 60_000

    assert np.all(np.ptp(stored[:1440], axis=0) <= devices.battery_kwh + 1e-9)
    surplus = fortnight.solar - fortnight.appliances.real - fortnight.charger
    assert np.all(watts <= surplus.clip(0) + 1e-6), "it never charges from the network"
    assert np.all(watts >= surplus.clip(max=0) - 1e-6), "it never discharges into it"
    assert np.all(np.abs(watts) <= 1000 * devices.battery_kw + 1e-6)
    assert np.abs(stored[-1]).sum() < 0.1 * watts.clip(0).sum() / 60_000


def test_a_battery_fills_and_empties_with_its_losses(plant):
    devices = plant.devices
    surplus = np.repeat([[9000.0], [-9000.0]], 300, axis=0) * np.ones(len(devices.pv_kw))
    kwh = devices.battery_watts(surplus) / 60_000
    assert kwh[:300].sum(axis=0) == pytest.approx(devices.battery_kwh / BATTERY_EFFICIENCY)
    assert kwh[300:].sum(axis=0) == pytest.approx(-devices.battery_kwh * BATTERY_EFFICIENCY)


def test_the_mv_side_steps_and_is_unbalanced():
    positive, negative = MediumVoltage(1).sequences(FIRST_DAY * DAY + 60.0 * np.arange(20 * 1440))
    steps = np.abs(np.diff(positive))
    assert 14 < np.count_nonzero(steps > 0.005) / 20 < 20
    assert np.median(steps[steps > 0.005]) == pytest.approx(0.012, abs=1e-3)
    assert np.abs(negative).min() == pytest.approx(0.003, abs=1e-4)
    assert np.abs(negative).max() == pytest.approx(0.007, abs=1e-4)


@pytest.mark.parametrize("law", LAWS)
def test_homes_and_network_agree_on_the_voltage_of_a_weak_street(law):
    plant = Plant(demo_network(), 2, tap=1.08, street=Street(law=law, pv_share=1, following_share=1))
    minutes = MINUTES[::30]
    power = plant.households.samples(FIRST_DAY, 30)
    voltage = plant.home_voltages(power, FIRST_DAY * DAY + 60.0 * minutes)
    assert voltage.max() > 1.1
    assert np.abs(plant.households.power(plant.households.activity(FIRST_DAY, minutes), voltage) - power).max() < 5


@pytest.mark.parametrize("kind", ["radial", "three-wire", "split-phase"])
def test_volt_watt_shows_in_the_history_at_any_nominal_voltage(kind):
    def noon_watts(law, tap):
        plant = Plant(network_of_kind(kind, 14, 1), 1, tap=tap, street=Street(law=law))
        return sum(watts[22:28].mean() for _, _, watts in plant.households.history(range(FIRST_DAY, FIRST_DAY + 1)))

    assert noon_watts("volt-var", 1.13) > noon_watts("none", 1.13) + 3000
    assert noon_watts("volt-var", 1.0) == pytest.approx(noon_watts("none", 1.0), abs=20)


@pytest.mark.parametrize("kind", ["radial", "ring", "three-wire", "two-phase", "single-phase"])
def test_opendss_finds_the_voltages_that_the_inverters_responded_to(kind, tmp_path):
    generate(tmp_path, 10, 3, minutes=780, kind=kind, street=Street())
    truth = Series.read(tmp_path / "truth-voltage.csv.gz")
    plant = street_plant(network_of_kind(kind, 10, 3), 3, Street())
    for minute in range(0, 780, 60):
        plant.read(truth.times[minute])
        ours = [plant.truth[point] for point in sorted(plant.feeder.connected())]
        assert ours == pytest.approx(truth.values[minute], abs=0.001 * Supply.of(plant.network).service_voltage)


def test_the_same_seed_gives_the_same_street_in_any_order_and_zone():
    def homes(seed, *, offset=0):
        return Plant(random_network(12, 1), seed, offset=offset, street=Street()).households

    used = homes(1)
    used.half_hours(FIRST_DAY + 3)
    assert np.array_equal(used.at(NOON), homes(1).at(NOON))
    assert used.day(FIRST_DAY)[720] == pytest.approx(used.at(NOON), abs=1)
    assert not np.allclose(used.at(NOON), homes(2).at(NOON))
    in_the_west = homes(1, offset=-5).activity(FIRST_DAY, MINUTES)
    assert np.array_equal(in_the_west.battery[300:], used.activity(FIRST_DAY, MINUTES).battery[:-300])


def test_a_plant_without_a_street_gives_what_other_tests_were_written_for():
    plant = Plant(demo_network(), 1)
    reading = plant.read(NOON)
    assert plant.households.day(FIRST_DAY).sum() == pytest.approx(2208162.769010028 + 8739183.50395415j, rel=1e-12)
    assert reading["v1"] == pytest.approx(239.41094608667336, rel=1e-12)
    assert reading["q3"] == pytest.approx(555.5679833554743, rel=1e-9)


def test_smart_meters_add_up_to_the_transformer_and_can_give_reactive_power(tmp_path):
    plant = Plant(random_network(12, 1), 1, street=Street())
    days = range(FIRST_DAY, FIRST_DAY + 1)
    meters = SmartMeters.of(plant, days, 1, share=1, reactive=True)
    for kind, columns in (("p", meters.kilowatts), ("q", meters.kilovars)):
        total = sum(meters.transformer[f"{kind}{phase}"] for phase in "123") / 1000
        assert sum(columns.values()) == pytest.approx(total, abs=0.5)
    meters.write(tmp_path)
    plant.write_history(tmp_path / "exact.csv", days, reactive=True)
    metered = Series.read(tmp_path / "history.csv")
    exact = Series.read(tmp_path / "exact.csv")
    assert metered.names == exact.names
    assert exact.names[12] == f"{exact.names[0]} (kvar)"
    assert np.allclose(metered.values, exact.values, rtol=0.01, atol=0.001)


def test_the_benchmark_keeps_its_streets_and_scores_them_again(tmp_path, monkeypatch, capsys):
    kept = tmp_path / "kept"
    monkeypatch.setattr(streets, "STREETS", [(14, "volt-var", 0.5)])
    monkeypatch.setattr("sys.argv", ["streets", "--first-seed", "1", "--keep", str(kept)])
    streets.main()
    table = capsys.readouterr().out
    folder = kept / "street-014"
    assert json.loads((folder / "case.json").read_text())["law"] == "volt-var"
    assert (folder / "devices.csv").read_text().startswith("name,pv_kw,battery_kw,charger_kw,follows_law\n")
    case = Case(folder, tmp_path)
    assert case.error(snapshot(case)) < case.error(allocation(case))

    networks = tmp_path / "networks"
    (networks / folder.name).mkdir(parents=True)
    (folder / "network").rename(networks / folder.name / "network")
    monkeypatch.setattr("sys.argv", ["streets", str(kept), "--networks", str(networks)])
    streets.main()
    assert capsys.readouterr().out == table


def test_an_overvoltage_is_missed_when_the_whole_band_is_under_the_limit():
    truth = np.array([254.0, 254.0, 250.0])
    assert streets.missed_overvoltages(truth, Run(np.full(3, 251.0), np.array([0.5, 1.5, 0.5]))) == "50.0"
