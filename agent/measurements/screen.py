"""Check one meter's readings against physics and against its own past, a channel at a time.

A real event moves voltage, current and power together, so that they still agree; a corrupt channel does not. What
cannot be confirmed that way is held back, and believed on the third reading.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from math import isnan, nan
from typing import NamedTuple

from agent.diagnosis.bank import MeterReading
from agent.diagnosis.meter import MeterTest
from agent.measurements import currents, threewire
from agent.measurements.bad_data import Patience, RecentPeak
from agent.measurements.currents import Current, PhaseAmperes
from agent.measurements.reading import (
    AMPERES,
    CHANNELS,
    LINE_VOLTS,
    NOTHING,
    PHASE_CHANNELS,
    PHASES,
    TOTAL_VARS,
    TOTAL_WATTS,
    VOLTS,
    WATTS,
    ByPhase,
    PhaseChannels,
    Reading,
)
from agent.measurements.voltage_inputs import FLOATING, NORMAL, VoltageInputs, spoiled_channels
from agent.network.supply import Supply
from agent.quality import Reason

# Shares of nominal voltage
HIGHEST_VOLTAGE = 1.5
HIGHEST_SENSED_VOLTAGE = 2.0  # beyond a broken neutral, a customer can get the voltage between two phases
VOLTAGE_STEP = 0.06  # a larger one needs confirming
LOWEST_FIRST_VOLTAGE = 0.5  # and so does a first reading under this
POWER_CONFIRMS_WITHIN = 0.04
FROZEN_VOLTAGE_SD = 0.015
ONE_LINE_VOLTAGE_SD = 0.01  # of each conductor's voltage, where only one line voltage is measured
NEUTRAL_SHIFT_SD = 0.003  # the same where all three are

LEAST_CONFIRMING_CURRENT = 2.0  # amperes
PLAINLY_AGREES = currents.Allowance(0.15, 1.5)  # I with what P and Q imply; `currents.agree` allows more
LEAST_LIVE_FLOW = 5.0  # amperes, watts or var
LARGEST_READING = 1e12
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
    is_confirmed: bool  # every current is whole, and needs no gate
    is_partial: bool  # a phase lacks its own P or Q, or the line voltages are a guess
    rejected: dict[str, Reason]

    @classmethod
    def silent(cls, phases: int) -> "Checked":
        unknown = [currents.UNKNOWN] * phases
        return cls(NOTHING, [nan] * phases, 0.0, unknown, is_confirmed=False, is_partial=True, rejected={})

    def as_tested(self, test: MeterTest) -> "Checked":
        """With the currents that the test of its CTs restores, and without the channels of those that are faulty."""
        if test.is_plain:
            return self
        values, variances = test.restore([current.value for current in self.currents])
        restored = []
        for old, value, added in zip(self.currents, values.tolist(), variances.tolist(), strict=True):
            real_sd, imaginary_sd = (
                math.sqrt(added + (0 if isnan(sd) else sd**2)) for sd in (old.real_sd, old.imaginary_sd)
            )
            restored.append(Current(value, real_sd, imaginary_sd, old.least_gate))
        spoiled = _spoiled_by_cts(test.verdict.reasons, self.values)
        return self._replace(
            values=_without(self.values, spoiled),
            currents=restored,
            is_confirmed=self.is_confirmed and all(current.whole for current in restored),
            rejected=self.rejected | _by_name(spoiled),
        )

    def to_test(self, dead: Collection[int], reported: Sequence[complex], *, cut: Collection[int] = ()) -> MeterReading:
        """What the test of its CTs takes. A phase that is `dead` at the meter says nothing about them."""
        values = [current.value for current in self.currents]
        amperes = list(self.values[AMPERES][: len(values)])
        for k in dead:
            amperes[k] = nan
            values[k] = currents.UNKNOWN.value
        sd = [max(current.imaginary_sd, current.real_sd) for current in self.currents]
        is_shared = all(isnan(watts) for watts in self.values[WATTS])
        return MeterReading(values, sd, amperes, self.voltage, self.voltage_sd, reported, cut, is_shared)


class _Currents(NamedTuple):
    by_phase: list[Current]
    rejected: Rejections  # the channels that disagree with them
    is_partial: bool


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
        self._peak = RecentPeak()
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
        checked = None if frozen else self._whole(reading)
        if checked is None:
            checked = self._in_detail(reading, frozen, usual_voltage, usual_currents, elsewhere)
        for channel, value in enumerate(checked.values):
            if not isnan(value):
                self._accepted[channel] = value
        return checked

    def _whole(self, reading: Reading) -> Checked | None:
        """A short cut for a reading that leaves nothing to decide, as most do. None for any other.

        It leaves nothing if every phase is live, no voltage steps, and I, P and Q are there and agree.
        """
        if not self._supply.neutral or not any(reading[self._channels.amperes]):
            return None
        for channel, nominal in self._nominals.items():
            volts = reading[channel]
            if isnan(volts):
                continue
            is_live = NORMAL * nominal <= volts < HIGHEST_VOLTAGE * nominal
            if not (is_live and abs(volts - self._accepted[channel]) <= VOLTAGE_STEP * nominal):
                return None
        if abs(reading[TOTAL_WATTS]) >= LARGEST_READING or abs(reading[TOTAL_VARS]) >= LARGEST_READING:
            return None

        found = []
        largest = 0.0
        for v, i, p, q in self._phase_channels:
            # I = (P - jQ) / V
            current = complex(reading[p], -reading[q]) / reading[v]
            size = math.hypot(current.real, current.imag)
            if not (abs(size - abs(reading[i])) < PLAINLY_AGREES.of(size) and size < currents.HIGHEST_CURRENT / 2):
                return None
            sd = currents.MEASURED_ERROR.of(size)
            found.append(Current(current, sd, sd))
            if size > largest:
                largest = size

        # The checks in detail would all pass it, and would forget what they had suspected.
        self._patience.forget()
        self._inputs.forget()
        self._peak.note(largest)
        return Checked(reading, reading[self._channels.volts], 0.0, found, True, False, {})

    def _in_detail(
        self,
        reading: Reading,
        frozen: list[int],
        usual_voltage: Sequence[float],
        usual_currents: Sequence[complex],
        elsewhere: Sequence[float],
    ) -> Checked:
        supply = self._supply
        given = [value if abs(value) < LARGEST_READING else nan for value in reading]
        off_centre = 0.0
        if not supply.neutral:
            off_centre = threewire.off_centre(given[VOLTS], supply)
            given[VOLTS] = NOTHING[VOLTS]

        # 1. Refuse the channels that cannot be right.
        rejected = self._sudden_zeros(given)
        rejected |= self._lost_voltages(given, elsewhere)
        rejected |= self._bad_voltages(_without(given, rejected))
        frozen = [channel for channel in frozen if channel not in rejected]
        # The busbar's old voltage is still the best guess, with a wide band.
        kept = set(frozen).intersection(_VOLTAGES) if self._at_transformer else set()
        rejected |= dict.fromkeys(frozen, Reason.FROZEN)
        values = _without(given, rejected.keys() - kept)
        voltage_sd = FROZEN_VOLTAGE_SD * self._nominal if kept else 0.0

        # 2. Find each live conductor's voltage.
        voltage = values[self._channels.volts]
        line_volts = [volts for volts in values[LINE_VOLTS] if not isnan(volts)]
        if line_volts and all(map(isnan, voltage)):
            voltage, doubt = _from_line_voltages(line_volts, supply)
            voltage_sd = max(voltage_sd, doubt * self._nominal, off_centre)
        volts = [usual if isnan(value) else value for value, usual in zip(voltage, usual_voltage, strict=True)]
        if not supply.neutral:
            values, faulty_cts = self._with_star_point(values, voltage, volts)
            rejected |= faulty_cts

        # 3. Find its current.
        found = self._best_currents(values, volts, usual_currents)
        return Checked(
            values=_without(values, found.rejected),
            voltage=voltage,
            voltage_sd=voltage_sd,
            currents=found.by_phase,
            is_confirmed=all(current.whole and current.least_gate == math.inf for current in found.by_phase),
            is_partial=found.is_partial or off_centre > threewire.MOST_UNBALANCE * self._nominal,
            rejected=_by_name(rejected | found.rejected),
        )

    def _sudden_zeros(self, values: Reading) -> Rejections:
        """A meter or converter that restarts answers with zeros. So does a real outage, but it goes on."""
        zeros = self._fallen_to_zero(values)
        if self._patience.refuses("zeros", suspect=bool(zeros)):
            return dict.fromkeys(zeros, Reason.ZERO)
        for channel in zeros:  # once believed, they are no step any more
            self._accepted[channel] = 0.0
        return {}

    def _fallen_to_zero(self, values: Reading) -> list[int]:
        """The whole reading, or all of its currents and powers together."""
        if 0 not in values:
            return []
        present = [k for k, value in enumerate(values) if not isnan(value)]
        flows = [k for k in present if k not in _VOLTAGES]
        suspects = flows if any(values[k] for k in present) else present
        if len(suspects) <= 2 or any(values[k] for k in suspects):
            return []
        was_live = len(suspects) > len(flows) or any(abs(self._accepted[k]) > LEAST_LIVE_FLOW for k in suspects)
        return suspects if was_live else []

    def _lost_voltages(self, values: Reading, elsewhere: Sequence[float]) -> Rejections:
        """One such reading may be a mere glitch, and then its power is still right."""
        lost = self._inputs.look(values, elsewhere)
        if self._patience.refuses("input", suspect=bool(lost)):
            lost = {phase for phase in lost if not self._power_is_whole(values, PHASE_CHANNELS[phase - 1])}
        self._inputs.lost = lost
        if not lost:
            return {}
        return dict.fromkeys(spoiled_channels(lost, values), Reason.VOLTAGE_LOST)

    def _power_is_whole(self, values: Reading, phase: PhaseChannels) -> bool:
        return math.hypot(values[phase.watts], values[phase.vars]) > FLOATING * self._nominal * values[phase.amperes]

    def _bad_voltages(self, values: Reading) -> Rejections:
        rejected = {}
        for channel, nominal in self._nominals.items():
            volts = values[channel]
            if isnan(volts):
                continue
            if not 0 <= volts < (HIGHEST_VOLTAGE if self._at_transformer else HIGHEST_SENSED_VOLTAGE) * nominal:
                rejected[channel] = Reason.SPIKE
            elif self._at_transformer:
                is_suspect = self._has_stepped(channel, volts) and not self._power_confirms(values, channel)
                if self._patience.refuses(channel, suspect=is_suspect):
                    rejected[channel] = _reason(volts)
        return rejected

    def _has_stepped(self, channel: int, volts: float) -> bool:
        before = self._accepted[channel]
        if isnan(before):
            return volts < LOWEST_FIRST_VOLTAGE * self._nominals[channel]
        return abs(volts - before) > VOLTAGE_STEP * self._nominals[channel]

    def _power_confirms(self, values: Reading, channel: int) -> bool:
        """Whether |P + jQ| / I is the new voltage, and not the old one."""
        phase = _PHASE_OF_VOLTAGE.get(channel)
        if phase is None or not values[phase.amperes] > LEAST_CONFIRMING_CURRENT:
            return False
        implied = math.hypot(values[phase.watts], values[phase.vars]) / values[phase.amperes]
        from_old = abs(implied - self._accepted[channel])
        return abs(implied - values[channel]) < min(POWER_CONFIRMS_WITHIN * self._nominal, from_old)

    def _with_star_point(
        self, values: Reading, measured: Sequence[float], volts: Sequence[float]
    ) -> tuple[Reading, Rejections]:
        """A channel that is corrupt also keeps the currents from adding up, so that is looked for first."""
        restated, faults = threewire.with_star_point(values, volts, self._supply)
        restated = [*measured, *restated[VOLTS.stop :]]
        if not faults or self._own_currents(restated, volts).rejected:
            return restated, {}
        rejected = _spoiled_by_cts(faults, restated)
        return _without(restated, rejected), rejected

    def _best_currents(self, values: Reading, volts: Sequence[float], usual: Sequence[complex]) -> _Currents:
        if all(isnan(values[channel]) for channel in _FLOWS):  # as from most sensors
            by_phase = [currents.DEAD if each < self._supply.dead_below else currents.UNKNOWN for each in volts]
            return _Currents(by_phase, {}, is_partial=any(current is currents.UNKNOWN for current in by_phase))
        found = self._own_currents(values, volts)
        if found.is_partial:
            found = self._with_totals(found, _without(values, found.rejected), volts, usual)
        self._peak.note(max([abs(current.value) for current in found.by_phase if current.whole], default=0.0))
        return found

    def _own_currents(self, values: Reading, voltage: Sequence[float]) -> _Currents:
        """Each phase's current, from its own channels."""
        by_phase = []
        rejected = Rejections()
        for phase, volts in zip(PHASE_CHANNELS, voltage, strict=False):
            if volts < self._supply.dead_below:
                by_phase.append(currents.DEAD)
                continue
            now = _in_amperes(values, phase, volts)
            implied = math.hypot(now.real, now.imaginary)
            if currents.agree(now.size, implied, self._peak.amperes):
                sd = currents.MEASURED_ERROR.of(implied)
                by_phase.append(Current(complex(now.real, now.imaginary), sd, sd))
                continue
            before = _in_amperes(self._accepted, phase, volts)
            current, fields = currents.mended_current(now, before, self._peak.amperes)
            channels = {"size": phase.amperes, "real": phase.watts, "imaginary": phase.vars}
            rejected |= {channels[field]: _reason(values[channels[field]]) for field in fields}
            by_phase.append(current)
        return _Currents(by_phase, rejected, is_partial=not all(current.whole for current in by_phase))

    def _with_totals(
        self, own: _Currents, values: Reading, voltage: Sequence[float], usual: Sequence[complex]
    ) -> _Currents:
        amperes = [abs(value) for value in values[self._channels.amperes]]
        volts = [max(each, 1.0) for each in voltage]
        total = complex(values[TOTAL_WATTS], values[TOTAL_VARS])
        rejected = dict(own.rejected)
        if currents.impossible_total(total, amperes, volts):
            larger = TOTAL_VARS if abs(total.imag) > abs(total.real) else TOTAL_WATTS
            rejected[larger] = Reason.SPIKE
            total = complex(nan, nan)
        return _Currents(currents.filled_in(own.by_phase, total, amperes, volts, usual), rejected, is_partial=True)


def _in_amperes(values: Reading, phase: PhaseChannels, volts: float) -> PhaseAmperes:
    """I = (P - jQ) / V"""
    return PhaseAmperes(abs(values[phase.amperes]), values[phase.watts] / volts, -values[phase.vars] / volts)


def _spoiled_by_cts(faults: Mapping[int, Reason], values: Reading) -> Rejections:
    """Those of a reading's channels that the meter works out from faulty CTs, which are given by their place."""
    names = {f"{kind}{phase + 1}": reason for phase, reason in faults.items() for kind in "ipq"}
    names |= {kind: reason for reason in faults.values() for kind in "pq"}
    return {k: names[name] for k, name in enumerate(CHANNELS) if name in names and not isnan(values[k])}


def _reason(value: float) -> Reason:
    return Reason.SPIKE if value else Reason.ZERO


def _by_name(rejected: Rejections) -> dict[str, Reason]:
    return {CHANNELS[channel]: reason for channel, reason in rejected.items()}


def _without(values: Reading, channels: Collection[int]) -> Reading:
    if not channels:
        return values
    return [nan if k in channels else value for k, value in enumerate(values)]


def _from_line_voltages(sides: Sequence[float], supply: Supply) -> tuple[list[float], float]:
    """Each live conductor's voltage, and what stays unknown of it, as a share of nominal."""
    if len(sides) < len(PHASES):
        return [sides[0] * supply.voltage / supply.line_voltage] * len(supply.phases), ONE_LINE_VOLTAGE_SD
    if not supply.neutral:
        return threewire.to_fermat_point(*sides), 0.0
    # These are the distances from the centre of the triangle:  9 V1² = 2 (V12² + V23² + V31²) - 3 V23²
    v12, v23, v31 = (side * side for side in sides)
    volts = [math.sqrt(abs(2 * (v12 + v23 + v31) - 3 * opposite)) / 3 for opposite in (v23, v31, v12)]
    return volts, NEUTRAL_SHIFT_SD
