"""`calibrate` and `validate` on generated feeders, with the troubles that real data has."""

import json
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from agent.calibration.data import interval_means, shared_days
from agent.calibration.findings import MOST_CALIBRATION_DAYS
from agent.files.networks.native import dump_network, load_network
from agent.loads.history import DAY
from agent.loads.series import transformer_series
from agent.measurements.reading import CHANNELS, as_reading
from agent.measurements.series import Readings
from agent.network.loadflow import at_terminals, load_flow
from agent.network.reduction import build_feeder
from agent.network.spurs import find_groups, with_phases
from agent.network.supply import Supply
from agent.simulation.feeders import network_of_kind, random_network
from agent.simulation.field import SmartMeters, faulty_records
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY
from tests.support import MIDNIGHT, cli

DAYS = range(FIRST_DAY - 14, FIRST_DAY)


@cache
def simulated(seed, customers, share, kind):
    network = network_of_kind(kind, customers, seed) if kind else random_network(customers, seed)
    plant = Plant(network, seed)
    return plant, SmartMeters.of(plant, DAYS, seed, share=share)


class Office:
    """Its files can be changed before `calibrate`."""

    def __init__(self, folder, seed=5, customers=40, share=0.85, wrong_phase=0.2, kind=None):
        self.folder = folder
        self.plant, meters = simulated(seed, customers, share, kind)
        self.meters = deepcopy(meters)
        self.records = faulty_records(self.plant.network, seed, wrong_phase=wrong_phase)
        self.true = {c.name: c.phases for c in self.plant.network.customers}
        self.single = [name for name in self.meters.kilowatts if len(self.true[name]) == 1]

    def run(self, command, *flags, voltages=True, network="records.json"):
        self.meters.write(self.folder)
        (self.folder / "records.json").write_text(dump_network(self.records))
        files = [f"--{name}={self.folder / name}.csv" for name in ("history", "readings", *["voltages"] * voltages)]
        return cli(command, "--network", self.folder / network, *files, *flags)

    def calibrate(self, *flags, voltages=True):
        result = self.run("calibrate", "--out", self.folder / "out.json", *flags, voltages=voltages)
        assert result.status == 0, result.err
        self.network = load_network(self.folder / "out.json")
        self.said = result.out
        return self

    def wrong(self, network=None):
        return {c.name for c in (network or self.network).customers if c.phases != self.true[c.name]}

    def drop_error(self, network):
        """In volts, at the metered customers, by a load flow with the true evening loads."""
        power = self.plant.households.day(FIRST_DAY)[1020:1260:10].T
        found = []
        for each in (self.plant.network, network):
            feeder = build_feeder(each)
            order = np.array([self.plant.households.names.index(c.name) for c in feeder.customers])
            metered = np.array([c.name in self.meters.kilowatts for c in feeder.customers])[feeder.terminal_customer]
            volts = np.abs(at_terminals(feeder, load_flow(feeder, power[order])[0]))[metered]
            found.append(volts[np.argsort(order[feeder.terminal_customer][metered], kind="stable")])
        return np.abs(found[0] - found[1]).mean()

    def is_mended(self, but=()):
        return self.wrong() & set(self.single) <= set(but) and (
            self.drop_error(self.network) < 0.3 * self.drop_error(self.records)
        )


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """An office with nothing changed, for the tests that only look at its results."""
    folder = tmp_path_factory.mktemp("office")
    return Office(folder).calibrate("--report", folder / "report.html")


def test_phases_and_impedances_are_found_and_listed(calibrated):
    office = calibrated
    was_wrong = office.wrong(office.records) & set(office.single)
    assert len(was_wrong) > 3
    assert office.is_mended()
    assert [name for name in was_wrong if f"{name}: phase {office.true[name][0]}, not" not in office.said] == []
    assert "Impedances:" in office.said
    assert "Meters:" not in office.said
    assert "explains" not in office.said
    assert office.network.records == "calibrated"
    assert office.network.calibrated_on == (MIDNIGHT - 14 * DAY, MIDNIGHT)
    for kind in ("customers", "lines"):
        assert [x.name for x in getattr(office.network, kind)] == [x.name for x in getattr(office.records, kind)]
    assert np.median([c.drop_sd for c in office.network.customers]) < 0.08
    page = (office.folder / "report.html").read_text()
    assert page.count("<figure") == 5
    assert "src=" not in page
    assert min(was_wrong) in page


@pytest.mark.parametrize("kind", ["mesh", "between-phases", "capacitors", "three-wire", "split-phase", "single-phase"])
def test_every_kind_of_network_is_calibrated_and_validated(tmp_path, kind):
    office = Office(tmp_path, customers=24, kind=kind).calibrate("--spare-days", 2, "--report", tmp_path / "r.html")
    assert bool(office.wrong(office.records)) == (kind != "single-phase")
    assert office.wrong() & set(office.single) == set()
    assert office.drop_error(office.network) < 0.4 * office.drop_error(office.records)
    assert "Meters:" not in office.said
    assert "explains" not in office.said
    scores = json.loads(office.run("validate", "--json", network="out.json").out)["all"]
    assert scores["coverage"] > 90
    assert scores["error"] < 0.6 * scores["busbar_error"]


def test_impedances_that_are_listed_as_wrong_are_wrong_that_way(calibrated):
    office = calibrated
    true, recorded = ({line.name: line.length for line in n.lines} for n in (office.plant.network, office.records))
    listed = [line.split() for line in office.said.splitlines() if line.startswith("  line ")]
    assert listed
    for _, name, _, _, _, factor, _, band, *_ in listed:
        assert true[name[1:-2]] / recorded[name[1:-2]] == pytest.approx(float(factor), abs=2 * float(band))


def test_a_phase_is_at_most_99_9_percent_sure_and_90_without_a_smart_meter_on_it_or_its_spur(calibrated):
    sureness = {c.name: max(c.phase_probability) for c in calibrated.network.customers if c.phase_probability}
    groups = [group.customers for group in find_groups(calibrated.network)]
    unmetered = [name for names in groups if calibrated.meters.kilowatts.keys().isdisjoint(names) for name in names]
    assert max(sureness.values()) == 0.999
    assert max(sureness[name] for name in unmetered) == 0.9


def test_a_spur_with_one_phase_moves_with_all_its_customers(office):
    """A garage without a smart meter follows the house that shares its spur."""
    spur = next(group for group in find_groups(office.records) if group.lines and group.customers[0] in office.single)
    (true,) = office.true[spur.customers[0]]
    records = with_phases(office.records, {spur: true % 3 + 1})
    (house,) = [customer for customer in records.customers if customer.name == spur.customers[0]]
    office.records = replace(records, customers=(*records.customers, replace(house, name="garage")))
    network = office.calibrate().network
    assert [c.phases for c in network.customers if c.name in (house.name, "garage")] == [(true,), (true,)]
    assert all(true in line.conductors for line in network.lines if line.name in spur.lines)


def test_power_alone_finds_the_phases_and_leaves_the_impedances(tmp_path):
    office = Office(tmp_path, wrong_phase=2 / 3).calibrate(voltages=False)
    assert len(office.wrong() & set(office.single)) <= 1 < 15 < len(office.wrong(office.records))
    unsure = [c.name for c in office.network.customers if c.phase_probability and max(c.phase_probability) < 0.8]
    assert f"Phases to check on site:\n  under 80% sure: {unsure[0]}" in office.said
    assert [cable.r for cable in office.network.cables.values()] == [c.r for c in office.records.cables.values()]
    assert {(line.factor, line.sd) for line in office.network.lines} == {(None, 0.2)}


@pytest.mark.parametrize("seed", [6, 7])
def test_the_true_network_is_left_as_it_is(tmp_path, seed):
    office = Office(tmp_path, seed)
    office.records = replace(office.plant.network, records="unverified")
    assert "nothing wrong" in office.calibrate().said
    assert office.wrong() == set()
    assert office.drop_error(office.network) < 0.06


def test_a_site_with_forty_percent_smart_meters(tmp_path):
    office = Office(tmp_path, customers=60, share=0.4).calibrate()
    assert not office.wrong() & set(office.single)
    assert len(office.wrong()) <= len(office.wrong(office.records) - set(office.single))
    assert office.drop_error(office.network) < 0.8 * office.drop_error(office.records)
    assert not [
        c.name for c in office.network.customers if c.name in office.wrong() and max(c.phase_probability) >= 0.95
    ]


def test_gaps(office):
    random = np.random.default_rng(1)
    for columns in (office.meters.kilowatts, office.meters.volts):
        for values in columns.values():
            for start in random.integers(len(values), size=3):
                values[start : start + random.integers(48)] = np.nan
    for values in office.meters.transformer.values():
        values[100:160] = np.nan
    assert office.calibrate().is_mended()


def test_voltages_in_whole_volts(office):
    office.meters.volts.update({name: values.round() for name, values in office.meters.volts.items()})
    assert office.calibrate().is_mended()
    assert "Meters:" not in office.said


@pytest.mark.parametrize(("intervals", "words"), [(1, "30 minutes ahead of"), (-2, "60 minutes behind")])
def test_one_meters_clock(office, intervals, words):
    name = min(office.wrong(office.records) & set(office.single))
    for columns in (office.meters.kilowatts, office.meters.volts):
        columns[name] = np.roll(columns[name], intervals)
    assert office.calibrate().is_mended()
    assert office.said.count("its clock") == 1
    assert f"{name}: its clock is {words}" in office.said


@pytest.mark.parametrize(("power", "voltage"), [(2, 2), (-1, 0), (0, 1), (20, 20)])
def test_a_whole_files_clock(office, power, voltage):
    for columns, lag in ((office.meters.kilowatts, power), (office.meters.volts, voltage)):
        columns.update({name: np.roll(values, lag) for name, values in columns.items()})
    assert office.calibrate().is_mended()
    assert "its clock" not in office.said
    assert ("all power data is" in office.said) == bool(power)
    assert ("all voltage data is" in office.said) == bool(voltage)


def test_a_three_phase_meter_with_its_inputs_in_another_order(office):
    volts = office.meters.volts
    name = next(name for name in office.meters.kilowatts if len(office.true[name]) == 3)
    volts[f"{name}.1"], volts[f"{name}.3"] = volts[f"{name}.3"], volts[f"{name}.1"]
    assert office.calibrate().is_mended()
    assert f"{name}: input 1 is phase 3, input 3 is phase 1" in office.said
    assert office.said.count("input") == 2


@pytest.mark.parametrize("voltages", [True, False])
def test_a_meter_from_another_transformer_is_named(office, tmp_path, voltages):
    other = Office(tmp_path, seed=9)
    name = office.single[3]
    office.meters.kilowatts[name] = other.meters.kilowatts[other.single[0]]
    office.meters.volts[name] = other.meters.volts[other.single[0]]
    said = office.calibrate(voltages=voltages).said
    assert f"{name}: its power does not show at this transformer" in said
    assert said.count("does not") == 1
    assert not voltages or office.is_mended(but=[name])


def test_a_voltage_from_elsewhere_and_a_large_gain_are_named(office, tmp_path):
    other = Office(tmp_path, seed=9)
    (stranger, high, *_) = office.single
    office.meters.volts[stranger] = other.meters.volts[other.single[-1]]
    office.meters.volts[high] = (office.meters.volts[high] * 1.02).round(1)
    assert office.calibrate().is_mended()
    assert f"{stranger}: its voltage does not follow" in office.said
    assert float(office.said.partition(f"{high}: its voltage reads ")[2].partition("%")[0]) == pytest.approx(2, abs=0.6)


def test_load_that_no_customer_explains_is_named(tmp_path):
    office = Office(tmp_path, share=1)
    gone = max(
        (name for name in office.single if office.true[name] == (2,)), key=lambda n: office.meters.kilowatts[n].mean()
    )
    kilowatts = office.meters.kilowatts.pop(gone).mean()
    office.records = replace(office.records, customers=tuple(c for c in office.records.customers if c.name != gone))
    (line,) = [line for line in office.calibrate().said.splitlines() if "on average" in line]
    assert float(line.split()[0]) == pytest.approx(kilowatts, abs=0.15)
    assert "of load on average, on phase 2" in line


def scale(columns, factor, names=None):
    columns.update({name: columns[name] * factor for name in names or columns})


def from_another_site(office):
    other = SmartMeters.of(Plant(office.plant.network, 9), DAYS, 9, share=1)
    office.meters.kilowatts.update({name: other.kilowatts[name] for name in office.meters.kilowatts})


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (from_another_site, "does not follow the transformer's meter"),
        (lambda office: scale(office.meters.transformer, -1, ["p2", "q2"]), "on phase 2 falls when"),
        (lambda office: scale(office.meters.transformer, 2, [k + n for k in "ipq" for n in "123"]), "CTs' ratio"),
        (lambda office: scale(office.meters.transformer, 0.5, ["i1", "p1", "q1"]), "Nothing was changed"),
        (lambda office: scale(office.meters.kilowatts, 0.5), "--unit"),
    ],
)
def test_data_that_does_not_agree_is_refused(office, spoil, words):
    spoil(office)
    result = office.run("calibrate", "--out", office.folder / "out.json")
    assert words in result.err, result.err
    assert not ((office.folder / "out.json").exists()), result.err


def test_a_meter_with_its_phases_in_another_order_is_suspected_before_the_records(office):
    meter = office.meters.transformer
    meter.update({f"{kind}{k}": meter[f"{kind}{k % 3 + 1}"] for kind in "vipq" for k in (1, 2, 3)})
    assert "their phase 2 is its phase 1" in office.calibrate(voltages=False).said


def test_a_few_wild_values_spoil_nothing(office):
    for k, values in enumerate(office.meters.volts.values()):
        values[[50 + k, 400]] = 170
    office.meters.kilowatts[office.single[0]][77] = 9999
    assert office.calibrate().is_mended()
    assert "Meters:" not in office.said
    assert "explains" not in office.said


def test_readings_are_shared_among_the_intervals_that_they_overlap():
    values = np.tile(as_reading({"v1": 230, "v2": 230, "v3": 230, "p1": 0}), (6, 1))
    values[:, CHANNELS.index("p1")] = [300, 600, 900, 300, 300, 300]
    values[5, CHANNELS.index("v2")] = 0
    means = {
        series: row for series, _, row in interval_means(Readings(MIDNIGHT + 600.0 * np.arange(6), values), Supply(230))
    }
    np.testing.assert_allclose(means[transformer_series("p1")][:5], [400, 800, 300, np.nan, np.nan])


@pytest.mark.parametrize("flags", [("--from", "2026-03-07"), ("--from", "2027-01-01"), ("--spare-days", "20")])
def test_with_too_little_data_nothing_is_written(office, flags):
    result = office.run("calibrate", "--out", office.folder / "out.json", *flags)
    assert result.status == 1
    assert "too little data" in result.err
    assert not ((office.folder / "out.json").exists())


def test_it_uses_the_latest_eight_weeks_that_both_kinds_of_meter_have_or_those_asked_for():
    stored = [(transformer_series("p1"), day) for day in range(100, 200)]
    stored += [("house", day) for day in range(90, 190)]
    assert shared_days(stored, None, None, MOST_CALIBRATION_DAYS) == list(range(190 - 8 * 7, 190))
    assert shared_days(stored, 110 * DAY, 120 * DAY, MOST_CALIBRATION_DAYS) == list(range(110, 120))


def test_intervals_of_over_an_hour_are_refused(office):
    office.meters = SmartMeters.of(office.plant, DAYS, seed=5, minutes=120)
    assert "in intervals of 120 minutes" in office.run("calibrate", "--out", office.folder / "out.json").err


def test_over_a_thousand_customers_are_refused(office):
    customers = office.records.customers
    more = [replace(customers[0], name=f"flat-{k}") for k in range(1001 - len(customers))]
    office.records = replace(office.records, customers=(*customers, *more))
    assert "over calibration's limit of 1000" in office.run("calibrate", "--out", office.folder / "out.json").err


def test_it_neither_overwrites_its_input_nor_takes_an_exact_network(office):
    assert "would be overwritten" in office.run("calibrate", "--out", office.folder / "records.json").err
    office.records = office.plant.network
    assert "without --exact" in office.run("calibrate", "--out", office.folder / "out.json").err


def test_names_stay_text_in_the_report(office):
    name = min(office.wrong(office.records) & set(office.single))
    customers = tuple(replace(c, name="<b>x") if c.name == name else c for c in office.records.customers)
    office.records = replace(office.records, customers=customers)
    office.true["<b>x"] = office.true[name]
    for columns in (office.meters.kilowatts, office.meters.volts):
        columns["<b>x"] = columns.pop(name)
    office.calibrate("--report", office.folder / "report.html")
    page = (office.folder / "report.html").read_text()
    assert "<b>x" not in page
    assert "&lt;b&gt;x" in page


def test_validate_shows_what_calibration_won_and_scores_only_what_it_did_not_see(office):
    office.calibrate("--spare-days", "3")
    after = json.loads(office.run("validate", "--json", network="out.json").out)
    before = json.loads(office.run("validate", "--json", "--from", "2026-03-06").out)
    assert after["from"] == "2026-03-06T00:00:00Z"
    assert after["to"] == "2026-03-09T00:00:00Z"
    assert after["all"]["intervals"] == 144 * len(office.meters.volts)
    assert after["all"]["error"] < 0.6 * before["all"]["error"] < after["all"]["busbar_error"]
    assert after["all"]["coverage"] > 90
    assert after["meter_noise"] == pytest.approx(0.1, abs=0.03)
    assert "would flatter it" in office.run("validate", "--to", "2026-03-05", network="out.json").err
    assert "no smart-meter voltages" in office.run("validate", voltages=False).err


def test_a_gateway_calibrates_and_validates_from_its_own_store(rig):
    rig.write('[areas]\npublish = "agents"', interval=900, report=3600)
    true = rig.plant.network
    (rig.folder / "network.json").write_text(dump_network(faulty_records(true, 3)))
    SmartMeters.of(rig.plant, range(FIRST_DAY - 7, FIRST_DAY), 1, share=1).write(rig.folder)
    assert cli("history", "import", rig.folder / "history.csv", "--config", rig.path).status == 0
    assert (
        "voltage for 44 of 44"
        in cli("history", "import", rig.folder / "voltages.csv", "--voltages", "--config", rig.path).out
    )

    def quarter_hour():
        each = [rig.plant.read(rig.time.wall + seconds) for seconds in (0, 300, 600)]
        return {name: np.mean([values[name] for values in each]) for name in each[0]}

    rig.values = quarter_hour
    rig.time.wall = MIDNIGHT - 4 * DAY
    rig.start()
    rig.step(4 * 96)
    out = rig.folder / "out.json"
    assert "would be overwritten" in cli("calibrate", "--config", rig.path, "--out", rig.folder / "network.json").err
    history = cli("export", "history", "--config", rig.path).out
    assert cli("calibrate", "--config", rig.path, "--out", out, "--spare-days", "1").status == 0
    assert cli("export", "history", "--config", rig.path).out == history
    assert [c.phases for c in load_network(out).customers] == [c.phases for c in true.customers]
    result = cli("validate", "--config", rig.path, "--network", out)
    assert float(result.out.partition("The mean error is ")[2].split()[0]) < 0.5
    assert "the status page will not show this result: it is not for the site's own network" in result.err
