"""How much of the past the status page holds."""

import json

import pytest

from agent.messaging.payloads import AlarmMessage
from agent.moments import moment
from agent.monitoring.alarms import with_alarm
from agent.monitoring.trend import WEEK
from agent.service.page import Past
from benchmarks.rig import wait_for
from tests.support import NOON
from tests.web.awkward import fetch


def ended(seq, time):
    return AlarmMessage(
        time=moment(time), seq=seq, state="cleared", kind="overvoltage", subject=f"line-{seq}", message=f"alarm {seq}"
    )


def test_the_page_lists_the_last_100_alarms_that_ended(rig):
    url = rig.serve()
    for seq in range(1, 102):
        rig.gateway.recorder.on_record(ended(seq, NOON - 200 + seq))
    rig.time.advance(1)
    rig.page.tend()
    listed = json.loads(fetch(url + "api/alarms")[1])["alarms"]
    assert [alarm["message"] for alarm in listed] == [f"alarm {seq}" for seq in range(101, 1, -1)]


def test_an_alarm_that_lasts_keeps_its_start_however_many_others_end():
    episodes = with_alarm((), ended(0, NOON).model_copy(update={"state": "raised"}))
    for seq in range(1, 150):
        episodes = with_alarm(episodes, ended(seq, NOON + seq))
    assert len(episodes) == 1 + 100
    assert with_alarm(episodes, ended(0, NOON + 200))[-1].since == moment(NOON)


@pytest.mark.parametrize(("report_interval", "recalled"), [(30, ["alarm 1", "alarm 2"]), (20, ["alarm 2"])])
def test_less_than_a_week_is_read_with_a_report_interval_under_thirty_seconds(rig, closing, report_interval, recalled):
    """One alarm ends at the start of the stored week, and one in its middle. The records between them are empty."""
    rig.write(interval=10, report=report_interval)
    rig.serve()
    store = rig.gateway.store
    for start in (NOON - WEEK, NOON - WEEK / 2):
        store.add("alarm", lambda seq, start=start: ended(seq, start).encode())
        for _ in range(int(WEEK / 2 / report_interval)):
            store.add("estimate", lambda _seq: b"{}")
        store.commit()
    past = closing(Past(rig.page._map, rig.database, store.last_id))
    past.start()
    wait_for(lambda: not past._reader.is_alive())
    assert [episode.told.message for episode in past.episodes] == recalled
