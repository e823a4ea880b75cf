"""Tell a meter's lost voltage input, such as a blown fuse, from a lost supply: the current still flows."""

import math
from collections.abc import Collection
from math import isnan

from agent.measurements.reading import AMPERES, CHANNELS, LINE_VOLTS, PHASES, VOLTS, Reading
from agent.network.supply import DEAD_BELOW

LOST = "voltage-lost"
#: An open input may float well above zero. No fault beyond the transformer takes one phase that low and leaves two.
FLOATING, NORMAL = 0.7, 0.85  # of nominal
FLOWS, STILL_FLOWS = 1.0, 0.2  # amperes
_LINES = {1: ("v12", "v31"), 2: ("v12", "v23"), 3: ("v23", "v31")}


def lost_inputs(values: Reading, nominal_voltage: float, before: Collection[int]) -> set[int]:
    """The phases whose input is lost. Those that were lost `before` need less current to stay so."""
    volts = [value / nominal_voltage for value in values[VOLTS]]
    if all(map(isnan, volts)):
        volts = _from_lines(values[LINE_VOLTS], nominal_voltage)
    normal = sum(value > NORMAL for value in volts)
    low = FLOATING if normal == len(PHASES) - 1 else DEAD_BELOW
    return {
        phase
        for phase, value, amperes in zip(PHASES, volts, values[AMPERES], strict=True)
        if value < low and abs(amperes) > (STILL_FLOWS if phase in before else FLOWS)
    }


def _from_lines(sides: Reading, nominal_voltage: float) -> list[float]:
    """A lost input takes down both of its line voltages, so the higher one stands for it."""
    line = dict(zip(CHANNELS[LINE_VOLTS], sides, strict=True))
    return [max(line[name] for name in _LINES[phase]) / nominal_voltage / math.sqrt(3) for phase in PHASES]


def spoiled_channels(phases: Collection[int], values: Reading) -> list[int]:
    """Those of a reading's channels that the meter works out from these inputs."""
    names = {name for phase in phases for name in (f"v{phase}", f"p{phase}", f"q{phase}", *_LINES[phase], "p", "q")}
    return [k for k, name in enumerate(CHANNELS) if name in names and not isnan(values[k])]
