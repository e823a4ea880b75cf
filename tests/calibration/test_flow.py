"""Calibration's load flow over the history, against Ohm's law and OpenDSS."""

import numpy as np
import pytest

from agent.calibration.flow import FlowSolver, Loads
from agent.calibration.reactive import Homes
from agent.network.model import Cable, Customer, Line, Network
from agent.network.reduction import build_feeder
from agent.simulation.feeders import network_of_kind
from agent.simulation.field import VOLTAGE_NOISE
from benchmarks.solver import Solver, write_dss

OHMS = 0.1 + 0.05j
VOLTS = 230.0  # at the customers
AMPERES = 40 - 20j  # so they draw 9,200 W and 4,600 var, and the line loses 200 W and 100 var


def plain_homes(count):
    """With no roofs and no standing Q."""
    none = np.zeros(count)
    return Homes(standing=none, ratio=np.full(count, 0.3), inverter=none, rating=none, generated=none[None])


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
        homes=plain_homes(len(active)),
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
    busbar = np.full((1, 3), VOLTS)
    loads = Loads(busbar, total.real[None], total.imag[None], power.real[None], unknown, np.zeros(4), plain_homes(4))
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
        homes=plain_homes(len(power)),
    )
    used = np.array([1 / len(feeder.customers[k].phases) for k in feeder.terminal_customer])
    solved = FlowSolver(feeder).solve(loads, used)
    true = [abs(solver.voltage(customer.bus, phase)) for customer in feeder.customers for phase in customer.phases]
    amperes = np.abs(power)[feeder.terminal_customer] * used / true
    losses = total.real.sum() - power.real.sum()
    assert solved.voltage[0] == pytest.approx(true, abs=VOLTAGE_NOISE)
    assert np.abs(solved.current[0]) == pytest.approx(amperes, rel=current_error)
    assert solved.unexplained.sum() == pytest.approx(0, abs=0.03 * losses)
