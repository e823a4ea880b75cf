"""A health that nothing has renewed."""

from agent.messaging.payloads import Health


def aged(health: Health, estimate_age: float, patience: float) -> Health:
    """The health when its estimate has that age: stale, if no other has followed in time."""
    if health.quality is None:
        return health
    if estimate_age > patience:
        stale = health.quality.model_copy(update={"state": "stale"})
        health = health.model_copy(update={"ok": False, "flow": None, "quality": stale})
    return health.model_copy(update={"estimate_age": round(estimate_age, 1)})
