"""Tell a meter's lost voltage input, such as a blown fuse, from a lost supply: the current still flows."""

from collections.abc import Collection, Sequence
from math import isnan, nan

from agent.measurements.reading import CHANNELS, LINE_VOLTS, PHASE_CHANNELS, ByPhase, Reading
from agent.network.supply import DEAD_BELOW, Supply

#: An open input may float well above zero. No fault beyond the transformer takes one phase that low and leaves two.
FLOATING = 0.7  # of nominal
NORMAL = 0.85  # of nominal
LARGEST_UNBALANCE = 0.1  # of nominal, between two live phases
FLOWS = 1.0  # amperes
STILL_FLOWS = 0.2  # amperes, once the input is taken as lost
_LINES = {1: ("v12", "v31"), 2: ("v12", "v23"), 3: ("v23", "v31")}


class VoltageInputs:
    """A sensor on the same phase settles it, where there is one."""

    def __init__(self, supply: Supply) -> None:
        self._supply = supply
        self._channels = ByPhase.of(supply.phases)
        self._nominal = supply.voltage
        self.lost = set[int]()
        self._by_sensor: dict[int, bool | None] = {}  # for each phase that is low: whether a sensor says it is lost

    def forget(self) -> None:
        self.lost.clear()
        self._by_sensor.clear()

    def look(self, values: Reading, elsewhere: Sequence[float]) -> set[int]:
        """The phases whose input seems lost. `elsewhere` has what sensors have read since the reading before."""
        phases = self._supply.phases
        volts = [value / self._nominal for value in values[self._channels.volts]]
        if all(map(isnan, volts)):
            volts = _from_lines(values[LINE_VOLTS], self._supply)
        normal = sum(value > NORMAL for value in volts)
        is_one_low = normal > 0 and normal == len(phases) - 1
        low = FLOATING if is_one_low else DEAD_BELOW
        found = set()
        earlier = self._by_sensor
        self._by_sensor = {}
        for k, phase in enumerate(phases):
            if not volts[k] < NORMAL:
                continue
            is_lost = earlier.get(phase)
            # When the phase first falls, a sensor may have been read just ahead of an outage.
            if phase in earlier and not isnan(elsewhere[k]):
                is_lost = _sensor_says_lost(elsewhere[k] / self._nominal - volts[k])
            self._by_sensor[phase] = is_lost
            if is_lost is None:
                least = STILL_FLOWS if phase in self.lost else FLOWS
                is_lost = volts[k] < low and abs(values[PHASE_CHANNELS[k].amperes]) > least
            if is_lost:
                found.add(phase)
        return found


def _sensor_says_lost(above: float) -> bool | None:
    """`above` is how far the sensor reads above the meter, as a share of nominal. Far below, it settles nothing."""
    if above > 1 - NORMAL:
        return True
    if above > NORMAL - 1:
        return False
    return None


def are_voltages_doubtful(busbar: Sequence[float], values: Reading, nominal: float) -> bool:
    """Whether the busbar's voltages could as well come from faulty inputs as from the network."""
    lowest = min(busbar)
    if lowest >= FLOATING * nominal:
        return max(busbar) - lowest > LARGEST_UNBALANCE * nominal
    live = [volts for volts in busbar if volts > DEAD_BELOW * nominal]
    if not live:
        return False
    if min(live) < FLOATING * nominal or max(live) - min(live) > LARGEST_UNBALANCE * nominal:
        return True
    # Only its current can prove that a phase is dead.
    dead = [phase for phase, volts in zip(PHASE_CHANNELS, busbar, strict=False) if volts not in live]
    return any(isnan(values[phase.amperes]) for phase in dead)


def _from_lines(sides: Reading, supply: Supply) -> list[float]:
    """A lost input takes down both of its line voltages, so the higher one stands for it."""
    line = dict(zip(CHANNELS[LINE_VOLTS], sides, strict=True))
    own = [[line[name] for name in _LINES[phase] if int(name[1:]) in supply.pairs] for phase in supply.phases]
    return [max(volts, default=nan) / supply.line_voltage for volts in own]


def spoiled_channels(phases: Collection[int], values: Reading) -> list[int]:
    """Those of a reading's channels that the meter works out from these inputs."""
    names = {name for phase in phases for name in (f"v{phase}", f"p{phase}", f"q{phase}", *_LINES[phase], "p", "q")}
    return [k for k, name in enumerate(CHANNELS) if name in names and not isnan(values[k])]
