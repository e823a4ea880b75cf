"""Quality flags and rejections in plain words, with what to do."""

from collections.abc import Sequence
from typing import NamedTuple

from agent.messaging.payloads import QualityField
from agent.quality import DOUBTS, LASTING, STATES_BY_GRAVITY, Flag, QualityState, Reason, state_of

_IMPORT = "Import recent history from the smart meters"
_SET_CLOCK = "Check the gateway's time service, and its way to a time server"
_FLAGS: dict[str, str] = {
    **DOUBTS,
    Flag.HISTORY_COARSE: "the history has longer intervals than the polling, and the band allows for that",
    Flag.HISTORY_SHIFTED: "the loads run an hour off their history, which is being corrected. "
    "Check the site's timezone",
    Flag.HISTORY_OLD: f"the newest load history is over 30 days old. {_IMPORT}",
    Flag.HISTORY_PARTIAL: "some customers have no load history, so their band is wider. "
    "Import theirs, if they have any",
    Flag.HISTORY_ANNUAL_ENERGY: f"there is no load history, so annual energy stands in for it. {_IMPORT}",
    Flag.HISTORY_EQUAL_SHARES: f"there is no load history, so all customers are taken to be alike. {_IMPORT}",
    Flag.NETWORK_UNVERIFIED: "the records of cables and phases are unchecked, so the band is wider. "
    "Run: feederlens calibrate",
    Flag.PHASE_LOST: "a phase has no voltage at the busbar. Check the transformer's fuses and the supply to it",
    Flag.SUPPLY_LOST: "a sensor has no supply while the busbar is live. Check the fuses and cables that lead to it",
    Flag.NEUTRAL_BROKEN: "a neutral is broken, which is a danger to people. Send a crew now: the alarm says where",
    Flag.NEUTRAL_HIGH: "a neutral has a bad joint. Have it inspected soon: the alarm says where",
    Flag.HOT_JOINT: "a phase has a bad joint. Have it inspected soon: the alarm says where",
    Flag.NETWORK_MISFIT: "the network does not fit its sensors, so the band is wider around them. "
    "Check for switching: the alarm says where",
    Flag.LOAD_UNUSUAL: "the currents fit their history badly, or a faulty CT would fit them nearly as well. "
    "If that lasts, check the CTs and fuses",
    Flag.SENSOR_DOUBTFUL: "a sensor disagrees with the estimate, and the cause is not yet known. "
    "If that lasts, check the sensor",
    Flag.BAND_TOO_WIDE: "somewhere the band is over ±10%. Import history, calibrate the network, or add a sensor",
    Flag.FILTER_RESTARTED: "the filter has started afresh, and settles within ten minutes",
    Flag.METER_PARTIAL: "the meter lacks a phase's P, Q or voltage. Check its profile and its wiring",
    Flag.METER_SILENT: "the transformer's meter does not answer. Check its supply, its cable and its address",
    Flag.METER_NO_VOLTAGE: "the transformer's meter gives no usable voltage. Check its voltage inputs and their fuses",
    Flag.METER_REJECTED: "none of the meter's currents can be believed. If it has frozen, restart the meter",
    Flag.CLOCK_UNSET: f"the clock is not set. {_SET_CLOCK}",
    Flag.CLOCK_BEHIND: f"the clock is earlier than at the last run. {_SET_CLOCK}",
    Flag.CLOCK_UNSYNCHRONISED: f"no time server has confirmed the clock. {_SET_CLOCK}",
    Flag.CLOCK_STEPPED: "the clock has just jumped",
}
_REASONS: dict[str, str] = {
    **LASTING,
    Reason.SPIKE: "a reading cannot be right, and is left out. If that keeps happening, check the wiring",
    Reason.ZERO: "a reading has dropped to zero, and is left out until that is confirmed",
    Reason.FROZEN: "a reading has stopped moving, and is left out. Restart the meter or the sensor",
    Reason.NO_SUPPLY: "there is no supply on phase {}. Check the fuses and cables that lead to it",
}


class Advice(NamedTuple):
    name: str  # the flag, or the reason with its channels
    state: QualityState  # what this alone makes of an estimate
    meaning: str
    action: str


def advise(quality: QualityField) -> list[Advice]:
    """The gravest first. What a later release has added is given by its name."""
    found = [_advice(flag, state_of([flag]), _FLAGS.get(flag, flag)) for flag in quality.flags]
    channels: dict[tuple[str, str], list[str]] = {}
    for name, reason in quality.rejected.items():
        place, _, channel = name.rpartition("/")
        channels.setdefault((place or "the transformer's meter", reason), []).append(channel)
    for (place, reason), names in channels.items():
        found.append(_on_rejection(place, reason, names))
    return sorted(found, key=lambda advice: STATES_BY_GRAVITY.index(advice.state), reverse=True)


def _on_rejection(place: str, reason: str, channels: Sequence[str]) -> Advice:
    phases = {channel[1:] for channel in channels if len(channel) == len("v1")}
    if not phases:  # there are only line voltages or totals
        phases = {channel[1:] for channel in channels}
    words = _REASONS.get(reason, "phase {} is left out").format(", ".join(sorted(phases)))
    advice = _advice(f"{reason}: {', '.join(channels)}", "degraded", words)
    return advice._replace(meaning=f"At {place}, {advice.meaning[0].lower()}{advice.meaning[1:]}")


def _advice(name: str, state: QualityState, words: str) -> Advice:
    """The first sentence of `words` is the meaning, and the rest is what to do."""
    meaning, _, action = words.partition(". ")
    if action:
        action += "."
    return Advice(name, state, f"{meaning[:1].upper()}{meaning[1:]}.", action)
