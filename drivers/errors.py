"""Two kinds of error: the caller's fault and the meter's."""


class SetupError(ValueError):
    """An address, profile or setting is wrong."""


class MeterError(Exception):
    """The meter or the line to it misbehaved."""


class LinkError(MeterError):
    """The port or host cannot be reached, so no unit behind it can."""


class NoReply(MeterError):
    """The unit did not answer in time, or what came was not the answer."""
