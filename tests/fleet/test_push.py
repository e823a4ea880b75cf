import base64
import gzip
import json
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from agent.files.networks import native
from agent.files.networks.native import dump_network, load_network
from agent.fleet import parcels, push
from agent.messaging.pushes import pack_days
from agent.network.model import digest
from agent.service.daemon import Daemon
from agent.service.supervision import Supervisor
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from agent.site.network import site_network
from agent.site.update import PushedUpdate
from agent.storage.database import user_database
from agent.storage.history import stored_customers
from benchmarks.cases import FIRST_DAY
from benchmarks.rig import Mosquitto, Relay, Subscriber, wait_for
from tests.service.test_security import guarded  # noqa: F401
from tests.support import SiteRig, cli, needs_mosquitto

pytestmark = needs_mosquitto
BOTH = '[remote]\naccept = ["history", "network"]'
DAYS = range(FIRST_DAY - 7, FIRST_DAY)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(push, "ASK_AGAIN", 0.3)
    monkeypatch.setattr(push, "SLOWEST_TRANSFER", 1e9)


def started(rig, more=BOTH, **options):
    rig.write(more, **options)
    rig.plant.write_history(rig.folder / "history.csv", DAYS)
    records = rig.start().publisher.records
    rig.until(lambda: not records.unanswered and not records._sending._in_flight)
    return rig


def pushed(rig, *flags, url=None, network="network.json", history=True, meanwhile=lambda: None, others=()):
    """The office's command, while the gateway is tended."""
    flags = "--site", "tx-0417", "--network", rig.folder / network, *flags
    flags += ("--history", rig.folder / "history.csv") * history
    with ThreadPoolExecutor(1) as office:
        result = office.submit(cli, "push", "--broker", url or rig.broker.url, *flags)
        wait_for(
            result.done,
            seconds=60,
            each=lambda: [meanwhile(), *(each.gateway.tend() for each in (rig, *others) if each.gateway)],
        )
    return result.result()


def stored(rig):
    """All that a push could change."""
    with user_database(rig.database) as db:
        meta = db.execute("SELECT * FROM meta WHERE key LIKE '%network' OR key LIKE 'history%'").fetchall()
        return db.execute("SELECT * FROM history").fetchall(), meta, (rig.folder / "network.json").read_text()


def corrected(rig, factor=1.1, name="corrected.json"):
    network = rig.plant.network
    network = replace(network, lines=tuple(replace(line, length=factor * line.length) for line in network.lines))
    (rig.folder / name).write_text(dump_network(network))
    return network


def test_a_running_gateway_takes_up_history_and_a_network_which_outlives_a_restart(rig):
    def next_record(wanted):
        rig.heard.received.clear()
        return wait_for(lambda: [record for record in rig.heard.on("/estimate") if wanted(record)])[0]

    today = int(time.time() // 86_400)
    first = (rig.folder / "network.json").read_text()
    rig.write(BOTH, interval=0.2, report=0.2)
    rig.plant.write_history(rig.folder / "history.csv", range(today - 7, today))
    process = rig.spawn()
    next_record(lambda record: "history-equal-shares" in record["quality"]["flags"])
    assert pushed(rig).out == "tx-0417: applied: stored 308 new or changed customer-days\n"
    next_record(lambda record: "history-equal-shares" not in record["quality"]["flags"])

    version = digest(load_network(corrected(rig) and rig.folder / "corrected.json"))[:12]
    assert (
        f"the network is now {version}" in pushed(rig, "--replace-network", network="corrected.json", history=False).out
    )
    assert "offline" not in [status["state"] for status in rig.heard.on("/status")]
    next_record(lambda record: record["network"] == version)
    assert "already had this network" in pushed(rig, "--replace-network", network="corrected.json", history=False).out
    process.kill()
    process.wait()
    process = rig.spawn()
    wait_for(lambda: rig.log.count("customers in") == 2)
    assert next_record(bool)["network"] == version
    assert (
        (rig.folder / "network.json").read_text()
        == cli("export", "previous-network", "--config", rig.path).out
        == first
    )
    assert "the one pushed at" in cli("check", "--config", rig.path).out

    corrected(rig, 1.2, "network.json")  # whoever changes the file on site has the last word
    process.send_signal(signal.SIGHUP)
    next_record(lambda record: record["network"] != version)
    (rig.folder / "network.json").write_text(first)
    assert cli("export", "network", "--config", rig.path).out == first


def test_a_reload_waits_for_a_push_that_is_being_applied(rig, monkeypatch):
    supervisor = Supervisor()
    store = PushedUpdate.store
    running = []
    put_off = []

    def reloaded_meanwhile(update, db):
        supervisor.reloading = True
        # The turn that is under way may have missed the request, but the next has seen it.
        turns = len(running)
        wait_for(lambda: len(running) >= turns + 2 or not supervisor.reloading, seconds=10, each=supervisor.wake)
        put_off.append(supervisor.reloading)
        return store(update, db)

    monkeypatch.setattr(PushedUpdate, "store", reloaded_meanwhile)
    rig.write(BOTH, interval=0.1)
    daemon = Daemon(rig.path, supervisor, on_turn=lambda gateway: running.append(gateway.estimator.network_digest))
    corrected(rig)
    with ThreadPoolExecutor(1) as gateway:
        gateway.submit(daemon.run)
        try:
            wait_for(lambda: rig.heard.on("/status"))
            assert pushed(rig, "--replace-network", network="corrected.json", history=False).status == 0
            assert put_off == [True]
            wait_for(lambda: running[-1] == digest(load_network(rig.folder / "corrected.json")), seconds=10)
        finally:
            supervisor.stopping = True


def with_register(rig):
    network = rig.plant.network
    network = replace(network, customers=tuple(replace(customer, pv_kw=4.0) for customer in network.customers))
    (rig.folder / "registered.json").write_text(dump_network(network))
    return network


def test_a_register_alone_makes_a_pushed_network_new(rig):
    network = with_register(started(rig))
    assert pushed(rig, "--replace-network", network="registered.json", history=False).status == 0
    assert site_network(rig.gateway.site).customers == network.customers
    assert {customer.pv_kw for customer in rig.gateway.remote.successor.estimator.feeder.customers} == {4}


def test_an_older_gateways_refusal_of_a_register_is_explained(rig, monkeypatch):
    def older(text, path):
        with monkeypatch.context() as patch:
            patch.setattr(native, "REGISTER_VERSION", 2)
            return native.parse_network(text, path)

    with_register(started(rig))
    monkeypatch.setattr("agent.site.update.parse_network", older)
    result = pushed(rig, "--replace-network", network="registered.json", history=False)
    assert "not applied: this network has a register" in result.out


def damage(rig, monkeypatch):
    content = parcels.Parcel.content
    monkeypatch.setattr(
        parcels.Parcel, "content", lambda self: (content(self)[0], content(self)[1][:-9] + b"123456789")
    )


def carrying(data):
    return lambda rig, monkeypatch: monkeypatch.setattr(parcels, "pack_days", lambda records: data)


def another_site(rig, monkeypatch):
    """Its customers have the same names, at other buses."""
    network = rig.plant.network
    moved = (replace(c, bus=other.bus) for c, other in zip(network.customers, network.customers[::-1], strict=True))
    (rig.folder / "corrected.json").write_text(dump_network(replace(network, customers=tuple(moved))))


def another_supply(rig, monkeypatch):
    (rig.folder / "corrected.json").write_text(dump_network(replace(rig.plant.network, nominal_voltage=400.0)))


def without_the_sensors_bus(rig, monkeypatch):
    (path := rig.folder / "corrected.json").write_text(path.read_text().replace('"23"', '"24"'))


def with_settings(rig, monkeypatch):
    monkeypatch.setattr(
        parcels,
        "pack",
        lambda label: gzip.compress(json.dumps(label.model_dump() | {"database": "x"}).encode() + b"\n"),
    )


def unchecked_by_the_office(rig, monkeypatch):
    monkeypatch.setattr(push.Office, "obstacle", lambda *_: None)


def undeclared(rig, monkeypatch):
    unchecked_by_the_office(rig, monkeypatch)
    content = parcels.Parcel.content
    monkeypatch.setattr(
        parcels.Parcel,
        "content",
        lambda self: (content(self)[0].model_copy(update={"kinds": ["history"]}), content(self)[1]),
    )


ONLY_HISTORY = '[remote]\naccept = ["history"]'


@pytest.mark.parametrize(
    ("settings", "change", "said"),
    [
        (BOTH, damage, "does not fit its size and digest"),
        (BOTH, carrying(b"no gzip"), "is damaged"),
        (BOTH, carrying(pack_days([("house-5a", 20_000, np.full(48, np.inf))])), "is damaged"),
        (BOTH, carrying(pack_days([("house-5a", 20_000, np.ones(7))])), "is damaged"),
        (BOTH, with_settings, "is damaged"),
        (f"{BOTH}\nmax_megabytes = 0.01", None, "raise max_megabytes"),
        (BOTH, carrying(gzip.compress(b" " * 2**24)), "unpacked, it is over the limits"),
        (BOTH, another_site, "seems to be another site's"),
        (BOTH, another_supply, "its supply is"),
        (BOTH, carrying(pack_days([("\x1ev1", 20_000, np.ones(48))])), "which this site's network does not have"),
        (BOTH, lambda rig, _: corrected(rig, 1000), "cannot be right"),
        (f'{BOTH}\n[[sensors]]\nname = "end"\nbus = "23"', without_the_sensors_bus, "sensor end"),
        (f'{BOTH}\n[areas]\nboundaries = ["23"]', without_the_sensors_bus, "'23'"),
        ("", None, "does not allow a push of history"),
        (ONLY_HISTORY, None, "does not allow a push of network"),
        (ONLY_HISTORY, unchecked_by_the_office, "does not allow a push of network"),
        (ONLY_HISTORY, undeclared, "does not allow a push of network"),
    ],
)
def test_a_damaged_oversized_foreign_or_disallowed_push_changes_nothing_and_says_why(
    rig, monkeypatch, settings, change, said
):
    before = stored(started(rig, settings))
    corrected(rig)
    if change:
        change(rig, monkeypatch)
    result = pushed(rig, "--replace-network", network="corrected.json")
    assert result.status == 1, result
    assert result.out.startswith("tx-0417: not applied: "), result
    assert said in result.out, result
    assert stored(rig) == before
    assert (rig.gateway.remote and rig.gateway.remote.successor) is None


def test_history_that_was_matched_by_another_sites_network_is_refused_unless_forced(rig):
    another_site(started(rig), None)
    assert "another site's" in pushed(rig, network="corrected.json").out
    assert pushed(rig, "--force", network="corrected.json").status == 0


def test_the_same_push_again_changes_nothing(rig):
    assert pushed(started(rig)).status == 0
    before = stored(rig)
    assert pushed(rig).out == "tx-0417: applied: it already had this history\n"
    assert stored(rig) == before


@pytest.mark.parametrize(("renamed", "status"), [(21, 0), (22, 1)])
def test_more_than_half_of_a_pushed_networks_44_customers_must_be_the_sites_own(rig, renamed, status):
    network = started(rig).plant.network
    strangers = [replace(customer, name=f"new {customer.name}") for customer in network.customers[:renamed]]
    network = replace(network, customers=(*strangers, *network.customers[renamed:]))
    (rig.folder / "corrected.json").write_text(dump_network(network))
    assert pushed(rig, "--replace-network", network="corrected.json", history=False).status == status


def test_a_pushed_network_is_part_of_a_backup(rig):
    corrected(started(rig))
    assert pushed(rig, "--replace-network", network="corrected.json", history=False).status == 0
    assert cli("backup", "--config", rig.path, "--out", rig.folder / "backup.db").status == 0
    rig.stop()
    for path in rig.folder.glob("site.db*"):
        path.unlink()
    (rig.folder / "backup.db").rename(rig.database)
    assert cli("export", "network", "--config", rig.path).out == (rig.folder / "corrected.json").read_text()


def test_a_push_finds_a_site_under_its_topic_prefix(rig):
    assert pushed(started(rig, f'topic_prefix = "grid/lv"\n{BOTH}'), "--topic-prefix", "grid/lv").status == 0


def test_a_push_to_a_gateway_that_is_away_is_not_applied_when_it_is_back(rig, closing):
    link = closing(Relay(rig.broker.port))
    before = stored(started(rig, url=link.url))
    link.silent = True
    assert "not applied: the gateway does not answer" in pushed(rig, "--timeout", "0.4").out
    rig.stop()
    started(rig).step()
    rig.stop()
    wait_for(lambda: rig.heard.on("/status")[-1]["state"] == "offline")
    assert "not applied: the gateway is offline" in pushed(rig).out
    started(rig).step(2)
    assert stored(rig) == before


def test_a_recording_that_is_played_later_changes_nothing(rig):
    assert pushed(started(rig)).status == 0
    recording = [payload for _, topic, payload in rig.heard.received if topic.endswith("/push")]
    rig.plant.households.roof[:] = 0
    rig.plant.write_history(rig.folder / "history.csv", DAYS)
    assert "stored" in pushed(rig).out
    newer = stored(rig)
    for forgets in (False, True):
        rig.stop()
        if forgets:
            with user_database(rig.database, write=True) as db, db.conn:
                db.execute("DELETE FROM meta WHERE key = 'pushes'")
        started(rig).heard.received.clear()
        for count, payload in enumerate(recording, 1):
            rig.heard.client.publish("feederlens/tx-0417/push", payload)
            answers = rig.until(lambda count=count: len(rig.heard.on("/pushed")) == count and rig.heard.on("/pushed"))
        assert {(a["state"], a["received"]) for a in answers} == {("receiving" if forgets else "applied", 0)}
        assert stored(rig) == newer


@pytest.mark.parametrize("fault", ["restart", "repeats", "cut for good", "cut at the end"])
def test_a_transfer_that_is_disturbed_ends_applied_once_or_says_that_it_was_not(rig, monkeypatch, closing, fault):
    monkeypatch.setattr(push, "LARGEST_PIECE", 4000)
    link = closing(Relay(rig.broker.port))
    before = stored(started(rig, url=link.url))
    seen = []

    def disturb():
        transfer = rig.gateway.remote._transfer
        if fault == "repeats":
            for message in rig.heard.on("/push")[len(seen) :]:
                seen.append(message)
                if seen.count(message) == 1:
                    rig.heard.client.publish("feederlens/tx-0417/push", json.dumps(message))
        elif transfer and not seen and (transfer.worker if fault == "cut at the end" else transfer.received > 12_000):
            seen.append(transfer)
            link.silent = fault != "restart"
            if fault == "restart":
                rig.stop()
                rig.start()

    result = pushed(rig, "--timeout", "8" if fault in ("restart", "repeats") else "1.5", meanwhile=disturb)
    state = {"cut for good": "not applied", "cut at the end": "not confirmed"}.get(fault, "applied")
    assert result.out.split(": ")[1] == state
    assert seen
    assert stored(rig) == before if fault == "cut for good" else ("history_revision", "1") in stored(rig)[1]


@pytest.mark.parametrize("limit", ["max_packet_size 3000", "message_size_limit 3000"])
def test_it_fits_the_brokers_limit(tmp_path, closing, limit):
    rig = closing(SiteRig(tmp_path, closing(Mosquitto(tmp_path, settings=f"allow_anonymous true\n{limit}"))))
    assert pushed(started(rig)).status == 0
    assert 500 < max(len(base64.b64decode(m["piece"]["data"])) for m in rig.heard.on("/push") if "piece" in m) < 3000


def test_one_export_goes_to_many_sites_and_each_gets_only_its_own_customers(rig, broker, tmp_path, closing):
    (tmp_path / "other").mkdir()
    (sites := tmp_path / "sites").mkdir()
    other = closing(SiteRig(tmp_path / "other", broker, Plant(random_network(6, 1), 2)))
    other.write(BOTH, top='timezone = "Asia/Tokyo"')
    other.path.write_text(other.path.read_text().replace("tx-0417", "tx 2"))
    other.start()
    started(rig, top='timezone = "Asia/Tokyo"')
    shutil.copy(other.folder / "network.json", sites / "tx 2.json")
    names = [*rig.plant.households.names, *other.plant.households.names, "elsewhere"]
    (tmp_path / "map.csv").write_text("meter,customer\n" + "".join(f"m{k},{name}\n" for k, name in enumerate(names)))
    rows = (
        f"m{k},2026-03-01 {hour:02}:00,{0.1 + (k + hour) % 5 / 9:.3f}\n"
        for k in range(len(names))
        for hour in range(24)
    )
    (tmp_path / "history.csv").write_text("meter,time,kW\n" + "".join(rows))
    result = pushed(rig, "--sites", sites, "--map", tmp_path / "map.csv", others=[other])
    assert result.status == 0, result
    assert result.out.count(": applied") == 2, result
    for each in (rig, other):
        with user_database(each.database) as db:
            assert stored_customers(db) == set(each.plant.households.names)
    rows = cli("export", "history", "--config", other.path).out.splitlines()[1:]
    assert next(row for row in rows if not row.endswith(",")).startswith("2026-02-28T15:00:00Z")

    shutil.copy(rig.folder / "network.json", sites / "twin.json")
    assert "is in the networks of tx-0417, twin" in pushed(rig, "--sites", sites, "--map", tmp_path / "map.csv").err


def test_under_the_example_acl_only_the_office_can_push(rig, guarded, closing):  # noqa: F811
    def login(user):
        return guarded.url.replace("//", f"//{user}:{user}-password@")

    listener = closing(Subscriber(guarded.port, user="utility"))
    before = stored(started(rig, url=login("tx-0417")))
    for user in ("utility", "tx-0999", "tx-0417"):
        assert pushed(rig, "--timeout", "1", "--client-id", "x", url=login(user)).status == 1
        assert stored(rig) == before
    assert pushed(rig, url=login("office")).status == 0
    assert not listener.on("/push")


def test_a_pushed_network_that_no_longer_loads_gives_way_to_the_sites_own(rig, monkeypatch):
    from agent.site import network
    from agent.site.assembly import assemble_gateway

    corrected(started(rig))
    assert pushed(rig, "--replace-network", network="corrected.json", history=False).status == 0
    assert assemble_gateway(rig.assembly.site).network_pushed
    monkeypatch.setattr(network, "_text", lambda saved: "{}")
    fallen_back = assemble_gateway(rig.assembly.site)
    assert (fallen_back.network_pushed) is None
    assert [*fallen_back.left_out] == ["pushed network"]
