"""Choose the version of MQTT for the next attempt to connect.

MQTT 5 tells when an ACL refuses a record, where 3.1.1 acknowledges it and throws it away. So 3.1.1 is used only with
a broker that has just shown, while it was up, that it lacks 5.
"""

from enum import Enum, auto


class Mode(Enum):
    """A will, and a limit on inbound packets, are sent only once a broker has accepted MQTT 5 without them.

    They make some older brokers hang, and a will must fit what the broker offers.
    """

    V5 = auto()
    V5_FULL = auto()
    V311 = auto()


class Versions:
    def __init__(self, needs_full: bool) -> None:
        self.wanted = Mode.V5
        self._needs_full = needs_full
        self._has_5 = False  # it has accepted that
        self._lacks_5 = False  # it has said so; or it was up, and that is being tried once more

    def accepted(self, mode: Mode) -> bool:
        """Whether to keep this connection."""
        if mode is not Mode.V311:
            self._has_5 = True
            self.wanted = Mode.V5_FULL if self._needs_full else Mode.V5
        elif not self._lacks_5:  # the hang-up on 5 may have been a broker that was starting
            self._lacks_5 = True
            self.wanted = Mode.V5
        return self.wanted is mode

    def refused(self, mode: Mode) -> None:
        """The broker has said that it lacks this version."""
        self._has_5 = False
        self._lacks_5 = mode is not Mode.V311
        self.wanted = Mode.V311 if self._lacks_5 else Mode.V5

    def hung_up(self, mode: Mode, attempts: int) -> None:
        """Without an answer, as some brokers that lack MQTT 5 do."""
        if mode is Mode.V311:
            self.start_again()
        elif not self._has_5:
            self.wanted = Mode.V311
        elif attempts > 2:  # its offer may have changed
            self.wanted = Mode.V5

    def start_again(self) -> None:
        self._lacks_5 = False
        self.wanted = Mode.V5
