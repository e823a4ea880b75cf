"""Refuse what is suspect, without ever locking a real change out."""

import math
from collections.abc import Hashable

BELIEVED_AFTER = 3  # readings
GATE = 5.0  # standard deviations, equation 14
HARMLESS_VOLTAGE, HARMLESS_CURRENT = 0.06, 30.0  # of nominal; amperes, at least
SIZE_KEPT = 0.999  # at each reading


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

    def __init__(self) -> None:
        self._patience = Patience()

    def refuses(self, channel: str, error: float, variance: float, harmless: float) -> bool:
        """Loads have heavy tails: a kettle at night breaks any gate. So an error under `harmless` always passes."""
        return self._patience.refuses(channel, abs(error) > max(GATE * math.sqrt(abs(variance)), harmless))


class Size:
    """How large something that is measured has lately been, so that thresholds can follow it."""

    def __init__(self) -> None:
        self.amperes = 0.0

    def note(self, amperes: float) -> None:
        """One wild value can at most double it."""
        self.amperes = max(self.amperes * SIZE_KEPT, min(amperes, 2 * self.amperes + HARMLESS_CURRENT))
