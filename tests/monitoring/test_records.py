import json

import pytest

from agent.messaging.payloads import EstimateMessage, QualityField, VoltageRange
from agent.moments import moment
from agent.monitoring.records import roll_up
from tests.support import NOON


def record(minute, lowest, mean, highest, valid=60):
    return EstimateMessage(
        time=moment(NOON + 60 * minute + 60),
        seq=minute + 1,
        start=moment(NOON + 60 * minute),
        readings=valid,
        valid_seconds=valid,
        meter={"v1": mean},
        mean_kva=mean / 10,
        peak_kva=highest / 10,
        unbalance_percent=0.5,
        voltages=[VoltageRange(bus="a", phase=1, lowest=lowest, mean=mean, highest=highest, sd=0.3)],
        quality=QualityField(state="good"),
    ).encode()


def test_a_roll_up_keeps_the_extremes_and_weights_the_means_by_valid_time():
    minutes = [record(0, 228, 230, 233), record(1, 221, 236, 240, valid=20), record(2, 229, 231, 232)]
    first, second = map(json.loads, roll_up([*minutes, record(10, 200, 201, 202)]))
    (point,) = first["voltages"]
    assert point["lowest"] == 221
    assert point["highest"] == 240
    assert first["peak_kva"] == 24
    assert point["mean"] == first["meter"]["v1"] == pytest.approx((60 * 230 + 20 * 236 + 60 * 231) / 140, abs=1e-3)
    assert first["seq"] == 3
    assert first["valid_seconds"] == 140
    assert second["voltages"][0]["lowest"] == 200
