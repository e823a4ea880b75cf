"""Hold an imported network against the source's own tool, under a test loading."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from agent.errors import InputError
from agent.network.loadflow import at_terminals, load_flow, voltage_changes
from agent.network.model import Network
from agent.network.reduction import build_feeder

IMPORT_TOLERANCE = 0.1  # percent of nominal voltage
TEST_DROP = 0.05  # of nominal voltage, at the worst customer
MOST_WATTS = 30_000.0  # for each customer
LIGHTER_SHARE = 0.2  # of the first loading


class Trial(NamedTuple):
    tool: str
    network: Network
    power: Mapping[str, complex]  # VA, by customer; the others draw nothing
    volts: Mapping[tuple[str, int], complex]  # by bus and live conductor, to the local neutral


class Difference(NamedTuple):
    percent: float
    tool: str
    place: str
    start: str  # where it first reaches half of that


def trial_loadings(network: Network) -> Iterator[dict[str, complex]]:
    """An uneven loading that gives a clear drop; then a lighter one, for a model that cannot carry the first."""
    feeder = build_feeder(network)
    random = np.random.default_rng(0)
    count = len(feeder.customers)
    active = random.uniform(0.2, 1, count)
    tan_phi = random.uniform(0.1, 0.7, count)
    power = active * (1 + 1j * tan_phi)
    # The first phase carries twice as much, so that the neutral has a current.
    power *= [1.0 if customer.phases[0] in (1, 12) else 0.5 for customer in feeder.customers]
    # I = (S / V)*
    current = np.conj(power[feeder.terminal_customer] * feeder.terminal_share / feeder.terminal_nominal)
    changes = at_terminals(feeder, voltage_changes(feeder, current[:, None]))[:, 0]
    drop = np.abs(changes / feeder.terminal_nominal).max()
    rated = 1000 * (network.transformer_kva or math.inf) / np.abs(power).sum()
    watts = min(TEST_DROP / max(drop, 1e-12), MOST_WATTS, rated)
    names = [customer.name for customer in feeder.customers]
    for share in (1, LIGHTER_SHARE):
        loading = share * watts * power
        yield dict(zip(names, loading.tolist(), strict=True))


def difference(trial: Trial) -> Difference:
    """Between the phasors at every bus. Our load flow takes the busbar's from the tool."""
    feeder = build_feeder(trial.network, all_buses=True)
    supply = feeder.supply
    busbar = trial.network.busbar
    theirs = np.array([[trial.volts.get((bus, phase), 0j) for phase in supply.phases] for bus in feeder.buses])
    source = np.where([(busbar, phase) in trial.volts for phase in supply.phases], theirs[0], supply.phasors)
    power = np.array([[trial.power.get(customer.name, 0j)] for customer in feeder.customers])
    try:
        ours = load_flow(feeder, power, busbar=source)[0][..., 0]
    except InputError:
        return Difference(math.inf, trial.tool, "the whole network, which our load flow cannot solve", "")
    phases = supply.service_phases
    present = feeder.tree.conductors[:, : len(supply.phases)]
    signs = supply.signs(phases).T  # from the conductors' voltages to those that customers have
    lacks_a_conductor = ~present @ (signs != 0)
    is_reported = np.isin(feeder.buses, list(feeder.reported - {busbar}))
    compared = ~lacks_a_conductor & is_reported[:, None]
    apart = np.abs((ours - theirs) @ signs) * compared * 100 / supply.service_voltage
    bus, phase = np.unravel_index(apart.argmax(), apart.shape)
    first = int(bus)
    while first and apart[feeder.tree.parent[first]].max() > apart.max() / 2:
        first = feeder.tree.parent[first]
    place = f"bus {feeder.buses[bus]}, phase {phases[phase]}"
    return Difference(float(apart.max()), trial.tool, place, f"line {feeder.branch_names[first]}")


def verified(trials: Iterable[Trial], suspects: Iterable[str], tolerance: float) -> str:
    """What the check found, in words. A difference over the tolerance is an error."""
    worst = max(map(difference, trials), default=None)
    if worst is None:
        return "warning: the source's own tool cannot solve a test loading, so this import is not checked"
    words = f"under a test loading, the worst difference from {worst.tool} is {worst.percent:.2g}% of nominal voltage"
    if worst.percent > tolerance:
        where = f" Half of it has built up by the end of {worst.start}." if worst.start else ""
        causes = "".join(f" A likely cause: {cause}." for cause in suspects)
        raise InputError(
            f"{words}, at {worst.place}. That is over {tolerance:g}%, so something in the model has not been "
            f"understood.{where}{causes} Correct or simplify the model there, or accept the error with --tolerance."
        )
    return f"checked: {words}"
