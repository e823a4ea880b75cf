"""What history expects of the measurements in one slot. `estimation/usual.py` works it out."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from agent.diagnosis.expected import MeterModel


class Usual(NamedTuple):
    """All that the checks of a reading hold it against."""

    currents: Sequence[complex]  # the transformer's
    signals: Sequence[float]
    meters: Mapping[str, MeterModel]  # by the meter's name
