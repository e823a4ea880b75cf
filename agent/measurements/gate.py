"""Refuse what is suspect, without ever locking a real change out."""

import math
from collections.abc import Hashable

BELIEVED_AFTER = 3  # readings
GATE = 5.0  # standard deviations, equation 14
#: Loads have heavy tails: a kettle at night breaks any gate. Errors under these sizes are never refused.
SMALLEST_BAD_VOLTAGE, SMALLEST_BAD_CURRENT = 0.06, 30.0  # of nominal; amperes


class Patience:
    """Refuses a suspect value twice and believes the third."""

    def __init__(self) -> None:
        self._refusals: dict[Hashable, int] = {}

    def refuses(self, key: Hashable, suspect: bool) -> bool:
        if not suspect:
            self._refusals.pop(key, None)
            return False
        self._refusals[key] = self._refusals.get(key, 0) + 1
        return self._refusals[key] < BELIEVED_AFTER


class Gate:
    """Equation 14: an error over five standard deviations is refused, but only twice in a row."""

    def __init__(self, nominal_voltage: float) -> None:
        self._smallest_voltage = SMALLEST_BAD_VOLTAGE * nominal_voltage
        self._patience = Patience()

    def refuses(self, channel: str, error: float, variance: float, is_voltage: bool) -> bool:
        smallest = self._smallest_voltage if is_voltage else SMALLEST_BAD_CURRENT
        return self._patience.refuses(channel, abs(error) > max(GATE * math.sqrt(abs(variance)), smallest))
