"""What a broker announces that it can do (MQTT 5, section 3.2.2.3). One that speaks 3.1.1 announces nothing."""

from dataclasses import dataclass

MOST_IN_FLIGHT = 20
ONLY_QOS_0 = "it offers only QoS 0, which confirms nothing, so the records wait. Allow QoS 1"
OVERHEAD = 10  # bytes of a PUBLISH packet beside its topic and payload


@dataclass(frozen=True)
class Offer:
    version: str = "3.1.1"
    in_flight: int = MOST_IN_FLIGHT  # unacknowledged messages
    qos: int = 1
    retain: bool = True
    wildcards: bool = True
    packet_bytes: int = 2**28
    sharing: bool = False  # of a subscription among several clients

    @classmethod
    def of(cls, properties: object) -> "Offer":
        """From the properties of a CONNACK."""
        return cls(
            version="5",
            in_flight=min(getattr(properties, "ReceiveMaximum", MOST_IN_FLIGHT), MOST_IN_FLIGHT),
            qos=min(getattr(properties, "MaximumQoS", 1), 1),
            retain=bool(getattr(properties, "RetainAvailable", True)),
            wildcards=bool(getattr(properties, "WildcardSubscriptionAvailable", True)),
            packet_bytes=getattr(properties, "MaximumPacketSize", cls.packet_bytes),
            sharing=bool(getattr(properties, "SharedSubscriptionAvailable", True)),
        )

    def too_large(self, topic: str, size: int) -> str | None:
        """Why a payload of this size cannot be sent, if so."""
        if (whole := len(topic.encode()) + size + OVERHEAD) <= self.packet_bytes:
            return None
        return f"{topic} needs {whole} bytes, and its maximum packet size is {self.packet_bytes}. Raise that limit"

    def __str__(self) -> str:
        limits = {
            f"{self.in_flight} in flight": self.in_flight < MOST_IN_FLIGHT,
            "only QoS 0": not self.qos,
            "nothing is retained": not self.retain,
            "no wildcards": not self.wildcards,
            f"packets up to {self.packet_bytes} bytes": self.packet_bytes < Offer.packet_bytes,
        }
        return ", ".join([f"MQTT {self.version}", *(text for text, holds in limits.items() if holds)])
