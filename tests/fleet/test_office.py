"""What the office reads from the collector: its routes and its views."""

import json
import time

import pytest

from agent.fleet.schema import open_fleet
from agent.fleet.sites import NEEDS, Need
from agent.loads.history import DAY
from agent.messaging.payloads import StatusMessage
from agent.moments import moment
from benchmarks.rig import Subscriber, wait_for
from tests.fleet.test_collector import alarm, minutes, only_sqlite
from tests.fleet.test_outages import Process, count
from tests.service.test_security import guarded  # noqa: F401
from tests.support import needs_mosquitto
from tests.web.awkward import fetch


def test_the_first_six_needs_are_urgent():
    urgent = [kind for kind in NEEDS if Need(kind, "").level == "urgent"]
    assert urgent == ["neutral", "supply", "voltage", "overload", "silent", "fault"]


@only_sqlite
def test_the_pages_list_has_the_first_200_that_fit_with_the_counts(fleet):
    for number in range(201):
        fleet.send(f"north-{number}", "estimate", *minutes([1]))
    fleet.send("south-1", "estimate", *minutes([1], volts=260))
    fleet.settle()
    page = fleet.get("api/fleet")
    assert page["total"] == page["found"] == 202
    assert len(page["sites"]) == 200
    assert page["needs"] == {"voltage": 1}
    assert [site["site"] for site in fleet.get("api/fleet?need=voltage")["sites"]] == ["south-1"]
    assert [site["site"] for site in fleet.get("api/fleet?search=NORTH-200")["sites"]] == ["north-200"]
    assert len(fleet.get("api/sites")) == 202


def test_the_views_hold_each_alarm_and_each_sites_state(fleet):
    details = {"place": "23", "phase": 2, "value": 254.5, "certainty": "likely", "customers": ("Ann", "Bo")}
    raised = alarm(1, "raised", **details)
    fleet.send("a", "alarm", raised)
    fleet.send("a", "status", StatusMessage(time=moment(time.time()), state="offline"))
    fleet.send("a", "estimate", b"rubbish")
    fleet.settle()
    stored = fleet.db.run("SELECT site, seq, state, kind, place, phase, value, certainty, customers FROM site_alarms")
    assert stored == [("a", 1, "raised", "overvoltage", "23", 2, 254.5, "likely", "Ann, Bo")]
    ((epoch, when),) = fleet.db.run("SELECT epoch, time FROM site_alarms")
    assert epoch == raised.time.timestamp()
    assert when == (raised.time if fleet.database.startswith("postgres") else epoch)
    assert fleet.db.run("SELECT site, state, refused FROM site_status") == [("a", "offline", 1)]


def test_alarms_are_kept_for_good(fleet):
    fleet.send("a", "estimate", *minutes([1]))
    fleet.send("a", "alarm", alarm(1, "raised"), alarm(2, "cleared"))
    fleet.settle()
    fleet.ahead += 1000 * DAY
    fleet.settle()
    assert fleet.db.run("SELECT count(*) FROM site_records") == [(0,)]
    assert fleet.db.run("SELECT count(*) FROM site_alarms") == [(2,)]


def test_a_site_is_taken_off_the_list_as_the_manual_says_and_its_records_stay(fleet, closing):
    for site in ("retired", "other"):
        fleet.send(site, "estimate", *minutes([1]))
    fleet.settle()
    fleet.send("retired", "status", b"")
    closing(open_fleet(fleet.database, write=True)).run("DELETE FROM sites WHERE site = 'retired'")
    fleet.settle()
    assert fleet.needs() == {"other": []}
    assert fleet.db.run("SELECT count(*) FROM site_records WHERE site = 'retired'") == [(1,)]


@only_sqlite
def test_a_refused_message_is_a_need_for_a_day(fleet):
    fleet.send("a", "estimate", b"rubbish")
    fleet.settle()
    fleet.ahead += DAY - 600
    assert "bad-messages" in fleet.needs()["a"]
    fleet.ahead += 1200
    assert "bad-messages" not in fleet.needs()["a"]


@only_sqlite
def test_the_collector_is_unhealthy_while_its_broker_is_away(fleet, broker):
    assert fetch(fleet.url + "healthz")[0] == 200
    broker.close()
    fleet.until(lambda: not fleet.collector.connection.connected)
    status, body = fetch(fleet.url + "healthz")
    assert status == 503
    assert json.loads(body)["problems"][0].startswith("broker")
    assert "feederlens_collector_healthy 0.0" in fleet.get("metrics")


def stores_what_is_published(client, topic, database):
    payload = minutes([1])[0].encode()
    return wait_for(lambda: count(database), each=lambda: client.publish(topic, payload, qos=1).wait_for_publish(1))


@needs_mosquitto
@only_sqlite
def test_collect_logs_in_with_a_password_file_under_the_example_acl(tmp_path, database, guarded, closing):  # noqa: F811
    (tmp_path / "password").write_text("utility-password\n")
    closing(Process(guarded.url, database, "--username", "utility", "--password-file", f"{tmp_path}/password")).ready()
    site = closing(Subscriber(guarded.port, pattern="feederlens/tx-0417/push", user="tx-0417"))
    assert stores_what_is_published(site.client, "feederlens/tx-0417/estimate", database) == 1


@needs_mosquitto
@only_sqlite
def test_collect_takes_a_topic_prefix(broker, database, closing):
    closing(Process(broker.url, database, "--topic-prefix", "grid/lv")).ready()
    site = closing(Subscriber(broker.port, pattern="nothing"))
    assert stores_what_is_published(site.client, "grid/lv/tx-0417/estimate", database) == 1


@needs_mosquitto
@pytest.mark.parametrize("database", ["postgres"], indirect=True)
def test_a_sharing_collector_that_is_away_makes_the_others_unhealthy(broker, database, closing):
    first, second = (closing(Process(broker.url, database, "--share")).ready() for _ in range(2))
    second.close()
    wait_for(lambda: fetch(first.page + "healthz")[0] == 503)
    assert "collector 2" in fetch(first.page + "healthz")[1]
