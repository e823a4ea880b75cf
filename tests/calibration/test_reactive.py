"""Where calibration puts reactive power: the standing part, the part that follows consumption, and the inverters'."""

from dataclasses import replace

import numpy as np
import pytest

from agent.calibration.reactive import Homes, ReactiveModel, fit_sizes
from agent.files.networks.native import dump_network
from agent.network.model import Cable, Customer, Line, Network
from agent.network.reduction import build_feeder
from agent.simulation.feeders import random_network
from agent.simulation.field import FILES, SmartMeters
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from benchmarks.cases import FIRST_DAY
from tests.support import cli

HOURS = np.arange(7 * 48) / 2 % 24
SUN = np.maximum(-np.cos(2 * np.pi * HOURS / 24), 0) * np.repeat([1, 0.5, 0.9, 0.3, 1, 0.7, 0.8], 48)
ROOFS = np.array([0, 0, 5000.0, 5000.0])
STANDING = np.full(4, -30.0)


def four_homes(pv_kw=(None,) * 4):
    """On one phase, and with a nominal voltage above the declared 230 V."""
    network = Network(
        version=2,
        name="one line",
        busbar="busbar",
        nominal_voltage=240,
        supply="single-phase",
        cables={"cable": Cable(((0.1,),), ((0.05,),))},
        lines=(Line("line", "busbar", "end", "cable", 100, (1,)),),
        customers=tuple(Customer(f"house-{k}", "end", (1,), pv_kw=kw) for k, kw in enumerate(pv_kw)),
    )
    return build_feeder(network)


class Week:
    """Only the far roof's voltage passes 240 V, where volt-var begins. It absorbs 70% of what the law asks."""

    def __init__(self):
        random = np.random.default_rng(1)
        self.consumed = random.uniform(200, 1500, (len(SUN), 4))
        self.generated = np.outer(SUN, ROOFS)
        self.volts = 232 + np.outer(SUN, [0, 5, 6, 20]) + random.uniform(-2, 2, (len(SUN), 1))
        absorbed = 0.7 * ROOFS * 0.6 * np.clip((self.volts - 240) / 18, 0, 1)
        self.true = 2 * STANDING + 0.1 * self.consumed + absorbed
        self.total = self.true.sum(axis=1, keepdims=True)
        self.measured = np.full_like(self.true, np.nan)

    def placed(self):
        homes = Homes(STANDING, np.full(4, 0.3), ROOFS, ROOFS, self.generated)
        model = ReactiveModel(four_homes(), homes, np.ones(4), self.measured, np.ones((4, 1)))
        return model.place(self.consumed - self.generated, self.volts, self.total)


def test_the_transformers_q_gives_the_sizes_and_puts_the_inverters_q_at_the_roof_with_the_high_voltage():
    week = Week()
    placed = week.placed()
    assert placed.sizes == pytest.approx([2, -0.2, 0.7, 0, 0, 0], abs=0.02)
    assert placed.reactive == pytest.approx(week.true, abs=5)


def test_measured_q_stands_and_gaps_in_either_meter_are_filled_by_the_fit():
    week = Week()
    week.true[:200, 0] += 400
    week.total[:200] += 400
    week.measured[:200, 0] = week.true[:200, 0]
    week.total[100:250] = np.nan
    assert week.placed().reactive == pytest.approx(week.true, abs=5)


def test_what_the_fit_leaves_is_shared_out():
    week = Week()
    week.total[::7] += 500
    assert week.placed().reactive.sum(axis=1) == pytest.approx(week.total[:, 0], abs=0.1)


def test_without_q_at_the_transformer_the_usual_sizes_hold():
    week = Week()
    week.total[:] = np.nan
    assert week.placed().reactive == pytest.approx(STANDING + 0.3 * week.consumed, abs=0.1)


def test_no_laws_share_is_negative():
    effects = np.random.default_rng(1).normal(0, 1000, (2000, 6))
    sizes = fit_sizes(effects, effects @ [-1, 0.1, -0.3, 0.5, 0, 0])
    assert sizes[2] == 0
    assert sizes == pytest.approx([-1, 0.1, 0, 0.5, 0, 0], abs=0.02)


def test_roofs_come_from_export_or_from_the_register_in_a_history_that_begins_at_any_hour():
    week = Week()
    active = (week.consumed / 5 - week.generated)[21:]
    active[:, 0] = np.nan
    active[50:60, 2] = np.nan
    feeder = four_homes(pv_kw=(3, None, None, 6))
    homes = Homes.of(feeder, active, week.measured[21:], step=1800, unmetered=np.array([500, 0, 0, 0]))
    assert homes.inverter == pytest.approx([3000, 0, 5000, 6000], rel=0.1)
    assert homes.generated[:, 3] == pytest.approx(week.generated[21:, 3], abs=400)


@pytest.mark.parametrize("law", ["volt-var", "power-factor-curve"])
def test_the_true_network_of_a_street_with_inverters_gets_no_corrections(tmp_path, law):
    network = random_network(40, 2)
    plant = Plant(network, 2, street=Street(law=law))
    SmartMeters.of(plant, range(FIRST_DAY - 7, FIRST_DAY), 2).write(tmp_path)
    (tmp_path / "true.json").write_text(dump_network(replace(network, records="unverified")))
    files = [f"--{name.removesuffix('.csv')}={tmp_path / name}" for name in FILES]
    result = cli("calibrate", "--network", tmp_path / "true.json", *files, "--out", tmp_path / "out.json")
    assert "nothing wrong" in result.out
