"""Sort a meter's channels by what they mean on this supply.

A three-phase meter on a single-phase site shows rubbish on its spare inputs. On three wires, meters disagree about
what their phase registers hold. What is left after this means the same for every meter.
"""

import math
from collections.abc import Mapping
from math import isnan, nan

from agent.measurements.reading import (
    CHANNELS,
    LINE_VOLTS,
    PHASE_CHANNELS,
    TOTAL_VARS,
    TOTAL_WATTS,
    VARS,
    VOLTS,
    WATTS,
    Reading,
    as_reading,
    as_values,
)
from agent.network.supply import Supply

LINE_TO_LINE_FROM = 1.35  # of the voltage to the star point


class Elements:
    def __init__(self, supply: Supply, *, at_transformer: bool) -> None:
        self._supply = supply
        self._at_transformer = at_transformer
        offered = {"", *map(str, supply.phases), *map(str, supply.pairs)}
        self._spare = [name[1:] not in offered for name in CHANNELS]
        self._has_spare = any(self._spare)
        self._gives_line_voltages = False  # in the registers of the phase voltages
        self._has_second_leg = False

    def sorted(self, reading: Reading) -> Reading:
        supply = self._supply
        if not supply.neutral:
            return self._of_three_wires(list(reading))
        if not self._has_spare:
            return reading
        values = as_values([nan if spare else value for value, spare in zip(reading, self._spare, strict=True)])
        if len(supply.phases) == 1:
            values = {f"{kind}1": values[kind] for kind in "pq" if kind in values} | values
        elif self._at_transformer and not supply.rotates and self._lies_across_both_legs(values):
            whole = {"v12": "v1", "p": "p1", "q": "q1"}
            values = {new: values.get(old, values.get(new, nan)) for new, old in whole.items()}
        return as_reading(values)

    def _lies_across_both_legs(self, values: Mapping[str, float]) -> bool:
        """As a single element does, on a split-phase supply. A meter that has lost its second is not one."""
        self._has_second_leg |= values.get("v2", 0) > self._supply.dead_below
        self._gives_line_voltages |= values.get("v1", 0) > LINE_TO_LINE_FROM * self._supply.voltage
        return self._gives_line_voltages and not self._has_second_leg

    def _of_three_wires(self, values: list[float]) -> Reading:
        """Only the line voltages are real. A phase's power is, if it was measured against the star point.

        The voltages to the star point stay only where the line voltages had to be worked out from them.
        """
        volts = values[VOLTS]
        if min(volts) > self._supply.dead_below and not isnan(sum(volts)):
            self._gives_line_voltages |= min(volts) > LINE_TO_LINE_FROM * self._supply.voltage
        if not all(map(isnan, values[LINE_VOLTS])):
            values[VOLTS] = [nan] * len(volts)
        elif self._gives_line_voltages:
            values[LINE_VOLTS] = volts
            values[VOLTS] = [nan] * len(volts)
        else:
            values[LINE_VOLTS] = _between(*volts)

        if _has_two_wattmeters(values):  # only their sum means anything
            for total, by_phase in ((TOTAL_WATTS, WATTS), (TOTAL_VARS, VARS)):
                first, _, third = values[by_phase]
                if isnan(values[total]) and (first or third):
                    values[total] = first + third
                values[by_phase] = [nan] * len(volts)
        return values


def _has_two_wattmeters(values: Reading) -> bool:
    """They have none on phase 2."""
    middle = PHASE_CHANNELS[1]
    if isnan(values[middle.watts]):
        return True
    return values[middle.watts] == 0 and values[middle.amperes] > 0 and not abs(values[middle.vars]) > 0


def _between(*to_star: float) -> list[float]:
    """V12, V23 and V31 from three voltages that add up to zero:  V12² = 2 V1² + 2 V2² - V3²."""
    v1, v2, v3 = (volts * volts for volts in to_star)
    return [math.sqrt(abs(2 * (v1 + v2 + v3) - 3 * opposite)) for opposite in (v3, v1, v2)]
