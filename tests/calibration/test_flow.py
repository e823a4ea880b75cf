"""Calibration's load flow over the history, against Ohm's law and OpenDSS."""

import numpy as np
import pytest

from agent.calibration.flow import FlowSolver, Loads
from agent.calibration.reactive import fit_sizes
from agent.loads.history import DAY
from agent.network.loadflow import at_terminals
from agent.network.model import Cable, Customer, Line, Network
from agent.network.reduction import build_feeder
from agent.simulation.feeders import demo_network, network_of_kind
from agent.simulation.field import VOLTAGE_NOISE
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from benchmarks.cases import FIRST_DAY
from benchmarks.solver import Solver, write_dss

OHMS = 0.1 + 0.05j
VOLTS = 230.0  # at the customers
AMPERES = 40 - 20j  # so they draw 9,200 W and 4,600 var, and the line loses 200 W and 100 var


def solved_on_one_line(active, reactive, unmetered):
    """The customers are all at the line's end. The lists say what their smart meters give."""
    network = Network(
        version=2,
        name="one line",
        busbar="busbar",
        nominal_voltage=230,
        supply="single-phase",
        cables={"cable": Cable(((OHMS.real,),), ((OHMS.imag,),))},
        lines=(Line("line", "busbar", "end", "cable", 1000, (1,)),),
        customers=tuple(Customer(f"house-{k}", "end", (1,)) for k in range(len(active))),
    )
    busbar = VOLTS + OHMS * AMPERES
    total = busbar * AMPERES.conjugate()
    loads = Loads(
        busbar=np.array([[abs(busbar)]]),
        total_active=np.array([[total.real]]),
        total_reactive=np.array([[total.imag]]),
        active=np.array([active], float),
        reactive=np.array([reactive], float),
        unmetered=np.array(unmetered, float),
    )
    return FlowSolver(build_feeder(network)).solve(loads, np.ones(len(active)))


def test_the_lines_losses_are_not_taken_for_load():
    solved = solved_on_one_line(active=[9200], reactive=[np.nan], unmetered=[0])
    assert solved.unexplained[0, 0] == pytest.approx(0, abs=2)
    assert abs(solved.current[0, 0]) == pytest.approx(abs(AMPERES), abs=0.01)
    assert solved.voltage[0, 0] == pytest.approx(VOLTS, abs=0.005)


def test_what_the_smart_meters_miss_is_shared_among_the_unmetered_by_their_energy():
    solved = solved_on_one_line(active=[5200, 0, 0], reactive=[np.nan] * 3, unmetered=[0, 30_000, 10_000])
    assert solved.unexplained[0, 0] == pytest.approx(4000, abs=2)
    assert solved.active[0] == pytest.approx([5200, 3000, 1000], abs=2)


def test_measured_reactive_power_stands_and_the_rest_goes_by_consumption():
    solved = solved_on_one_line(active=[5200, 3000, 1000], reactive=[-1400, np.nan, np.nan], unmetered=[0, 0, 0])
    ratios = np.array([-1400 / 5200, 4500 / 3000, 1500 / 1000])
    # Each current's angle against their sum is the same in any frame.
    angles = np.angle(solved.current[0] / solved.current[0].sum())
    assert angles == pytest.approx(np.arctan(4600 / 9200) - np.arctan(ratios), abs=0.002)


def test_the_reactive_power_that_a_load_between_two_phases_shows_on_each_is_not_given_to_others():
    network = Network(
        version=2,
        name="no length",
        busbar="busbar",
        nominal_voltage=230,
        cables={"cable": Cable(tuple(map(tuple, 0.1 * np.eye(3))), tuple(map(tuple, 0.1 * np.eye(3))))},
        lines=(Line("line", "busbar", "end", "cable", 0.1),),
        customers=tuple(Customer(f"house-{phase}", "end", (phase,)) for phase in (1, 2, 3, 12)),
    )
    power = np.array([1000, 1000, 1000, 8000]) * (1 + 0.3j)
    volts = VOLTS * np.exp(1j * np.radians([0, -120, 120]))
    between = power[3] / (volts[0] - volts[1])  # the conjugate of its current
    total = power[:3] + volts * np.array([between, -between, 0])
    unknown = np.full((1, 4), np.nan)
    loads = Loads(np.full((1, 3), VOLTS), total.real[None], total.imag[None], power.real[None], unknown, np.zeros(4))
    solved = FlowSolver(build_feeder(network)).solve(loads, np.ones(4))
    assert np.abs(solved.current[0]) == pytest.approx([*np.abs(power[:3]) / VOLTS, abs(between)], rel=0.001)


# A load between two phases is shared among them as if the voltages were balanced, which costs a few percent.
@pytest.mark.parametrize(
    ("kind", "current_error"), [("capacitors", 0.01), ("mesh", 0.01), ("split-phase", 0.01), ("between-phases", 0.05)]
)
def test_with_every_customer_metered_it_gives_opendss_voltages_and_nothing_is_unexplained(
    tmp_path, kind, current_error
):
    network = network_of_kind(kind, 12, 1)
    feeder = build_feeder(network)
    phases = feeder.supply.phases
    random = np.random.default_rng(1)
    power = random.uniform(2000, 6000, len(feeder.customers)) + 1j * random.uniform(0, 2000, len(feeder.customers))
    write_dss(network, tmp_path / "Master.dss")
    solver = Solver(tmp_path / "Master.dss")
    solver.solve({customer.name: each for customer, each in zip(feeder.customers, power.tolist(), strict=True)})
    busbar = np.array([[solver.voltage(network.busbar, phase) for phase in phases]])
    total = busbar * solver.transformer_currents(network.busbar, phases).conj()
    loads = Loads(
        busbar=busbar / feeder.supply.phase_frames * np.exp(-1j * np.angle(busbar[0, 0])),
        total_active=total.real,
        total_reactive=total.imag,
        active=power.real[None],
        reactive=power.imag[None],
        unmetered=np.zeros(len(power)),
    )
    used = np.array([1 / len(feeder.customers[k].phases) for k in feeder.terminal_customer])
    solved = FlowSolver(feeder).solve(loads, used)
    true = [abs(solver.voltage(customer.bus, phase)) for customer in feeder.customers for phase in customer.phases]
    amperes = np.abs(power)[feeder.terminal_customer] * used / true
    losses = total.real.sum() - power.real.sum()
    assert solved.voltage[0] == pytest.approx(true, abs=VOLTAGE_NOISE)
    assert np.abs(solved.current[0]) == pytest.approx(amperes, rel=current_error)
    assert solved.unexplained.sum() == pytest.approx(0, abs=0.03 * losses)


def test_the_three_parts_of_q_are_fitted_and_no_law_gets_a_negative_share():
    terms = np.random.default_rng(0).uniform(0, 1000, (100, 3, 5))
    total = terms @ [0.1, -60, 0.7, 0, -0.01]
    total[5] = np.nan
    assert fit_sizes(terms, total) == pytest.approx([0.1, -60, 0.7, 0, 0], abs=0.01)
    assert fit_sizes(terms, total).min(where=[False, False, True, True, True], initial=0) == 0
    assert fit_sizes(terms, total * np.nan).tolist() == [0.3, 0, 0, 0, 0]


@pytest.mark.parametrize("law", ["volt-var", "power-factor-curve"])
def test_on_a_street_with_inverters_their_q_is_put_at_the_roofs(law):
    plant = Plant(demo_network(), 2, street=Street(law=law), tap=1.07)
    feeder = plant.feeder
    power = np.vstack([plant.households.day(day)[::30] for day in (FIRST_DAY, FIRST_DAY + 1)])
    volts, current = plant.solve(power.T, times=FIRST_DAY * DAY + 1800.0 * np.arange(len(power)))
    total = (volts[0] * current.conj()).T
    busbar = volts[0].T / feeder.supply.phase_frames
    loads = Loads(busbar, total.real, total.imag, power.real, power.imag * np.nan, np.zeros(power.shape[1]))
    solved = FlowSolver(feeder).solve(loads, feeder.terminal_share)

    at_terminal = at_terminals(feeder, volts).T / feeder.supply.frames(feeder.terminal_phases(slice(None)))
    found = (at_terminal * solved.current.conj()).imag
    is_sunny = total.real.sum(axis=1) < -20_000
    has_roof = plant.devices.pv_kw[feeder.terminal_customer] > 0
    true = power.imag[:, feeder.terminal_customer] * feeder.terminal_share
    assert found[is_sunny][:, has_roof].sum() == pytest.approx(true[is_sunny][:, has_roof].sum(), rel=0.15)
