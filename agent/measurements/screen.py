"""Check one meter's readings against physics and against its own past, a channel at a time.

A real event moves voltage, current and power together, so that they still agree; a corrupt channel does not. What
cannot be confirmed that way is held back, and believed on the third reading.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from math import isnan, nan
from typing import NamedTuple

from agent.measurements import currents, threewire
from agent.measurements.bad_data import Patience, RecentPeak
from agent.measurements.cts import spoiled_by_cts
from agent.measurements.currents import Current, PhaseAmperes
from agent.measurements.reading import (
    CHANNELS,
    LINE_VOLTS,
    NOTHING,
    PHASE_CHANNELS,
    PHASES,
    TOTAL_VARS,
    TOTAL_WATTS,
    VOLTS,
    ByPhase,
    PhaseChannels,
    Reading,
)
from agent.measurements.voltage_inputs import FLOATING, NORMAL, VoltageInputs, spoiled_channels
from agent.network.supply import DEAD_BELOW, Supply
from agent.quality import Reason

HIGHEST_VOLTAGE = 1.5  # of nominal
VOLTAGE_STEP = 0.06  # of nominal: a larger one needs confirming
LARGEST_VALUE = 1e12
Rejections = dict[int, Reason]  # the reason for each channel


_PHASE_OF_VOLTAGE = {phase.volts: phase for phase in PHASE_CHANNELS}
_VOLTAGES = [k for k, name in enumerate(CHANNELS) if name.startswith("v")]
_FLOWS = [k for k in range(len(CHANNELS)) if k not in _VOLTAGES]


class Checked(NamedTuple):
    """A reading after the checks. NaN marks what is unknown."""

    values: Reading  # without the rejected channels
    voltage: Sequence[float]  # by phase
    voltage_sd: float  # beyond the meter's own noise
    currents: Sequence[Current]
    partial: bool  # a phase lacks its own P or Q, or the line voltages are a guess
    rejected: dict[str, Reason]

    def without_cts(self, faults: Mapping[int, Reason]) -> "Checked":
        """With faulty CTs left out. They are given by the phase's place, with the reason."""
        if not faults:
            return self
        spoiled = spoiled_by_cts(faults, self.values)
        return self._replace(
            values=_without(self.values, spoiled),
            currents=[currents.UNKNOWN if k in faults else current for k, current in enumerate(self.currents)],
            rejected=self.rejected | {CHANNELS[channel]: reason for channel, reason in spoiled.items()},
        )


class Screen:
    """The transformer's voltage has no other to be compared with, so its steps are watched here."""

    def __init__(self, supply: Supply, *, at_transformer: bool) -> None:
        self._supply = supply
        self._nominal = supply.voltage
        self._at_transformer = at_transformer
        self._channels = ByPhase.of(supply.phases)
        self._phase_channels = PHASE_CHANNELS[: len(supply.phases)]
        self._nominals = {k: supply.voltage if k in _PHASE_OF_VOLTAGE else supply.line_voltage for k in _VOLTAGES}
        self._accepted = list(NOTHING)  # the last accepted value of each channel
        self._patience = Patience()
        self._size = RecentPeak()
        self._inputs = VoltageInputs(supply)

    def check(
        self,
        reading: Reading,
        frozen: list[int],
        usual_voltage: Sequence[float],
        usual_currents: Sequence[complex],
        *,
        elsewhere: Sequence[float] = NOTHING[VOLTS],
    ) -> Checked:
        """The usual values stand in where the reading has no voltage, or no angle. `elsewhere` is from sensors."""
        if not frozen and (confirmed := self._confirmed_currents(reading)):
            return self._accept_whole(reading, confirmed)

        given = [value if -LARGEST_VALUE < value < LARGEST_VALUE else nan for value in reading]
        off_centre = 0.0
        if not self._supply.neutral:
            off_centre = threewire.off_centre(given[VOLTS], self._supply)
            given[VOLTS] = NOTHING[VOLTS]
        rejected = self._sudden_zeros(given)
        rejected |= self._lost_voltages(given, elsewhere)
        rejected |= self._bad_voltages(_without(given, rejected))
        values = _without(given, rejected)
        voltage_sd = 0.0
        if frozen := [channel for channel in frozen if channel not in rejected]:
            rejected |= dict.fromkeys(frozen, Reason.FROZEN)
            # The busbar's old voltage is still the best guess, with a wide band.
            kept = set(frozen).intersection(_VOLTAGES if self._at_transformer else ())
            values = _without(values, set(frozen) - kept)
            voltage_sd = 0.015 * self._nominal * bool(kept)

        voltage = values[self._channels.volts]
        if all(map(isnan, voltage)) and (sides := [side for side in values[LINE_VOLTS] if not isnan(side)]):
            voltage, doubt = _from_line_voltages(sides, self._supply)
            voltage_sd = max(voltage_sd, doubt * self._nominal, off_centre)
        volts = [usual if isnan(value) else value for value, usual in zip(voltage, usual_voltage, strict=True)]
        if not self._supply.neutral:
            values, faulty_cts = self._with_star_point(values, voltage, volts)
            rejected |= faulty_cts

        if all(isnan(values[channel]) for channel in _FLOWS):  # as from most sensors
            found = [currents.DEAD if each < DEAD_BELOW * self._nominal else currents.UNKNOWN for each in volts]
            partial = any(current is currents.UNKNOWN for current in found)
        else:
            found, disagreeing, partial = self._currents(values, volts)
            if partial:
                found, impossible = self._with_totals(found, _without(values, disagreeing), volts, usual_currents)
                disagreeing |= impossible
            rejected |= disagreeing
            values = _without(values, disagreeing)
            self._size.note(max([abs(current.value) for current in found if current.whole], default=0.0))
        partial |= off_centre > threewire.MOST_UNBALANCE * self._nominal
        self._accept(values)
        return Checked(values, voltage, voltage_sd, found, partial, {CHANNELS[k]: why for k, why in rejected.items()})

    def _confirmed_currents(self, reading: Reading) -> list[Current] | None:
        """The currents of a reading that leaves nothing to decide, as most do. None for any other.

        It leaves nothing if every phase is live, no voltage steps, and I, P and Q are there and agree.
        """
        if not self._supply.neutral:
            return None
        for channel, nominal in self._nominals.items():
            volts = reading[channel]
            if isnan(volts):
                continue
            is_live = NORMAL * nominal <= volts < HIGHEST_VOLTAGE * nominal
            if not (is_live and abs(volts - self._accepted[channel]) <= VOLTAGE_STEP * nominal):
                return None
        if abs(reading[TOTAL_WATTS]) >= LARGEST_VALUE or abs(reading[TOTAL_VARS]) >= LARGEST_VALUE:
            return None

        found = []
        for phase in self._phase_channels:
            # I = (P - jQ) / V
            current = complex(reading[phase.watts], -reading[phase.vars]) / reading[phase.volts]
            size = math.hypot(current.real, current.imag)
            if not currents.agree(abs(reading[phase.amperes]), size, 0.0):
                return None
            sd = currents.meter_error(size)
            found.append(Current(current, sd, sd))
        return found if any(reading[self._channels.amperes]) else None

    def _accept_whole(self, reading: Reading, found: list[Current]) -> Checked:
        """The other checks would all pass it, and would forget what they had suspected."""
        self._patience.forget()
        self._inputs.forget()
        self._size.note(max([abs(current.value) for current in found]))
        self._accept(reading)
        return Checked(reading, reading[self._channels.volts], 0.0, found, False, {})

    def _accept(self, values: Reading) -> None:
        self._accepted = [old if isnan(new) else new for new, old in zip(values, self._accepted, strict=True)]

    def _with_star_point(
        self, values: Reading, measured: Sequence[float], volts: Sequence[float]
    ) -> tuple[Reading, Rejections]:
        """A channel that is corrupt also keeps the currents from adding up, so that is looked for first."""
        restated, faults = threewire.with_star_point(values, volts, self._supply)
        restated = [*measured, *restated[VOLTS.stop :]]
        rejected = spoiled_by_cts(faults, restated) if faults and not self._currents(restated, volts)[1] else {}
        return _without(restated, rejected), rejected

    def _sudden_zeros(self, values: Reading) -> Rejections:
        """A meter or converter that restarts answers with zeros. So does a real outage, but it goes on."""
        zeros: list[int] = []
        if 0 in values:
            present = [k for k, value in enumerate(values) if not isnan(value)]
            flows = [k for k in present if k not in _VOLTAGES]
            suspects = flows if any(values[k] for k in present) else present
            was_live = len(suspects) > len(flows) or any(abs(self._accepted[k]) > 5 for k in suspects)
            if len(suspects) > 2 and was_live and not any(values[k] for k in suspects):
                zeros = suspects
        if self._patience.refuses("zeros", suspect=bool(zeros)):
            return dict.fromkeys(zeros, Reason.ZERO)
        for channel in zeros:  # once believed, they are no step any more
            self._accepted[channel] = 0.0
        return {}

    def _lost_voltages(self, values: Reading, elsewhere: Sequence[float]) -> Rejections:
        """One such reading may be a mere glitch, and then its power is still right."""
        lost = self._inputs.look(values, elsewhere)
        if self._patience.refuses("input", suspect=bool(lost)):
            lost = {phase for phase in lost if not self._power_is_whole(values, PHASE_CHANNELS[PHASES.index(phase)])}
        self._inputs.lost = lost
        return dict.fromkeys(spoiled_channels(lost, values), Reason.VOLTAGE_LOST) if lost else {}

    def _power_is_whole(self, values: Reading, phase: PhaseChannels) -> bool:
        return math.hypot(values[phase.watts], values[phase.vars]) > FLOATING * self._nominal * values[phase.amperes]

    def _bad_voltages(self, values: Reading) -> Rejections:
        rejected = {}
        for channel, nominal in self._nominals.items():
            value = values[channel]
            before = self._accepted[channel]
            if isnan(value):
                continue
            if not 0 <= value < HIGHEST_VOLTAGE * nominal:
                rejected[channel] = Reason.SPIKE
            elif self._at_transformer:
                step = value < 0.5 * nominal if isnan(before) else abs(value - before) > VOLTAGE_STEP * nominal
                if self._patience.refuses(channel, suspect=step and not self._power_confirms(values, channel)):
                    rejected[channel] = _reason(value)
        return rejected

    def _power_confirms(self, values: Reading, channel: int) -> bool:
        """Whether |P + jQ| / I is the new voltage, and not the old one."""
        phase = _PHASE_OF_VOLTAGE.get(channel)
        if phase is None or not values[phase.amperes] > 2:
            return False
        implied = math.hypot(values[phase.watts], values[phase.vars]) / values[phase.amperes]
        return abs(implied - values[channel]) < min(0.04 * self._nominal, abs(implied - self._accepted[channel]))

    def _currents(self, values: Reading, voltage: Sequence[float]) -> tuple[list[Current], Rejections, bool]:
        """Each phase's current, the channels that disagree with it, and whether any current is incomplete."""
        found = []
        rejected = Rejections()
        partial = False
        size = self._size.amperes
        for phase, volts in zip(PHASE_CHANNELS, voltage, strict=False):
            if volts < DEAD_BELOW * self._nominal:
                found.append(currents.DEAD)
                continue
            now = _in_amperes(values, phase, volts)
            if currents.agree(now.size, implied := math.hypot(now.real, now.imaginary), size):
                sd = currents.meter_error(implied)
                current = Current(complex(now.real, now.imaginary), sd, sd)
            else:
                current, fields = currents.mended_current(now, _in_amperes(self._accepted, phase, volts), size)
                channels = {"size": phase.amperes, "real": phase.watts, "imaginary": phase.vars}
                rejected |= {channels[field]: _reason(values[channels[field]]) for field in fields}
                partial |= not current.whole
            found.append(current)
        return found, rejected, partial

    def _with_totals(
        self, found: Sequence[Current], values: Reading, voltage: Sequence[float], usual: Sequence[complex]
    ) -> tuple[list[Current], Rejections]:
        amperes = [abs(value) for value in values[self._channels.amperes]]
        volts = [max(each, 1.0) for each in voltage]
        total = complex(values[TOTAL_WATTS], values[TOTAL_VARS])
        rejected = {}
        if currents.impossible_total(total, amperes, volts):
            rejected[TOTAL_VARS if abs(total.imag) > abs(total.real) else TOTAL_WATTS] = Reason.SPIKE
            total = complex(nan, nan)
        return currents.filled_in(found, total, amperes, volts, usual), rejected


def _in_amperes(values: Reading, phase: PhaseChannels, volts: float) -> PhaseAmperes:
    """I = (P - jQ) / V"""
    return PhaseAmperes(abs(values[phase.amperes]), values[phase.watts] / volts, -values[phase.vars] / volts)


def _reason(value: float) -> Reason:
    return Reason.SPIKE if value else Reason.ZERO


def _without(values: Reading, channels: Collection[int]) -> Reading:
    return [nan if k in channels else value for k, value in enumerate(values)] if channels else values


def _from_line_voltages(sides: Sequence[float], supply: Supply) -> tuple[list[float], float]:
    """Each live conductor's voltage, and what stays unknown of it, as a share of nominal."""
    if len(sides) < len(PHASES):
        return [sides[0] * supply.voltage / supply.line_voltage] * len(supply.phases), 0.01
    if not supply.neutral:
        return threewire.to_fermat_point(*sides), 0.0
    # These are the distances from the centre of the triangle. The neutral's own shift stays unknown.
    v12, v23, v31 = (side * side for side in sides)
    return [math.sqrt(abs(2 * (v12 + v23 + v31) - 3 * opposite)) / 3 for opposite in (v23, v31, v12)], 0.003
