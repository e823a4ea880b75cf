"""Why a broker cannot be reached or refuses something, in words that say what to do."""

import ssl
import time
from typing import Any

#: MQTT 5's reason codes. paho gives those of 3.1.1 the same numbers.
UNSUPPORTED_VERSION = 132
NOT_AUTHORISED = 135
PACKET_TOO_LARGE = 149
NO_RETAIN = 154
NO_SUCH_QOS = 155
_BUSY = "It is tried again soon"
_REMEDIES = {
    133: "Set client_id to one that it allows",  # client identifier not valid
    134: "Check the user name and password",  # bad user name or password
    136: _BUSY,  # server unavailable
    137: _BUSY,  # server busy
    138: "Ask its operator why",  # banned
    142: "Another client has the same id or login",  # session taken over
    143: "Check topic_prefix",  # topic filter invalid
    144: "Check topic_prefix",  # topic name invalid
    PACKET_TOO_LARGE: "Raise its limit on the size of messages",
    150: "Raise its limit on the rate of messages",  # message rate too high
    151: f"{_BUSY}; if it lasts, raise its quota",  # quota exceeded
    159: _BUSY,  # connection rate exceeded
}
#: OpenSSL's codes for what only its strict mode refuses, which Python turns on from 3.13.
_ONLY_IF_STRICT = range(78, 95)


def refusal(reason: Any, *, of_login: bool = False) -> str:
    """`reason` is one of paho's reason codes."""
    if reason.value != NOT_AUTHORISED:
        remedy = _REMEDIES.get(reason.value, "Its own log may say more")
    elif of_login:
        remedy = "Check the user name, password and certificate"
    else:
        remedy = "Check its ACL"
    return f"{reason}. {remedy}"


def unreachable(error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is refused: {error.verify_message.rstrip('.')}. {_certificate_remedy(error)}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason or error}. Check the port and the client certificate"
    if "WebSocket" in str(error):
        return f"{error}. Check the path in its url, and that this port speaks WebSockets"
    cause = getattr(error, "strerror", None) or error
    return f"{cause}. Check its address and that it is running"


def _certificate_remedy(error: ssl.SSLCertVerificationError) -> str:
    if "expired" in str(error) or "not yet valid" in str(error):
        today = time.strftime("%Y-%m-%d", time.gmtime())
        return f"Renew it, or set this machine's clock, which says {today}"
    if "mismatch" in str(error):
        return "Use the host name that is in the certificate"
    if error.verify_code in _ONLY_IF_STRICT:
        return (
            "A certificate in its chain lacks an extension that RFC 5280 requires. "
            "Issue it again with that, or set strict_certificates = false"
        )
    return "Check that ca_file is the CA that signed it"
