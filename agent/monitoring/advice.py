"""Quality flags and rejections in plain words, with what to do."""

from typing import NamedTuple

from agent.messaging.payloads import QualityField
from agent.quality import DOUBTS, LASTING, QualityState, Reason, state_of

_IMPORT = "Import recent history from the smart meters"
_SET_CLOCK = "Check the gateway's time service, and its way to a time server"
_FLAGS = DOUBTS | {
    "history-coarse": "the history has longer intervals than the polling, and the band allows for that",
    "history-shifted": "the loads run an hour off their history, which is being corrected. Check the site's timezone",
    "history-old": f"the newest load history is over 30 days old. {_IMPORT}",
    "history-partial": "some customers have no load history, so their band is wider. Import theirs, if they have any",
    "history-annual-energy": f"there is no load history, so annual energy stands in for it. {_IMPORT}",
    "history-equal-shares": f"there is no load history, so all customers are taken to be alike. {_IMPORT}",
    "network-unverified": "the records of cables and phases are unchecked, so the band is wider. "
    "Run: feederlens calibrate",
    "phase-lost": "a phase has no voltage at the busbar. Check the transformer's fuses and the supply to it",
    "supply-lost": "a sensor has no supply while the busbar is live. Check the fuses and cables that lead to it",
    "load-unusual": "the load has been far from its history for an hour or so. If that lasts, check the CTs and fuses",
    "sensor-doubtful": "a sensor's reading has probably jumped. If that lasts, check the sensor",
    "band-too-wide": "somewhere the band is over ±10%. Import history, calibrate the network, or add a sensor",
    "filter-restarted": "the filter has started afresh, and settles within ten minutes",
    "meter-partial": "the meter lacks a phase's P, Q or voltage. Check its profile and its wiring",
    "meter-silent": "the transformer's meter does not answer. Check its supply, its cable and its address",
    "meter-no-voltage": "the transformer's meter gives no usable voltage. Check its voltage inputs and their fuses",
    "meter-rejected": "none of the meter's currents can be believed. If it has frozen, restart the meter",
    "clock-unset": f"the clock is not set. {_SET_CLOCK}",
    "clock-behind": f"the clock is earlier than at the last run. {_SET_CLOCK}",
    "clock-unsynchronised": f"no time server has confirmed the clock. {_SET_CLOCK}",
    "clock-stepped": "the clock has just jumped",
}
_REASONS = LASTING | {
    "spike": "a reading cannot be right, and is left out. If that keeps happening, check the wiring",
    "zero": "a reading has dropped to zero, and is left out until that is confirmed",
    "frozen": "a reading has stopped moving, and is left out. Restart the meter or the sensor",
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
        phases = sorted({name[1:] for name in names if len(name) == len("v1")} or {name[1:] for name in names})
        advice = _advice(
            f"{reason}: {', '.join(names)}",
            "degraded",
            _REASONS.get(reason, "phase {} is left out").format(", ".join(phases)),
        )
        found.append(advice._replace(meaning=f"At {place}, {advice.meaning[0].lower()}{advice.meaning[1:]}"))
    return sorted(found, key=lambda advice: ("stale", "degraded", "good").index(advice.state))


def _advice(name: str, state: QualityState, words: str) -> Advice:
    meaning, _, action = words.partition(". ")
    return Advice(name, state, f"{meaning[:1].upper()}{meaning[1:]}.", action and f"{action}.")
