"""Setting up a collector as the manual says: its flags, its database's password, and its broker."""

import http.client
import re
import ssl
from urllib.parse import quote, urlsplit

import pytest
import trustme

from agent.fleet.database import Unavailable
from agent.fleet.schema import open_fleet
from agent.simulation.servers import free_port
from benchmarks.rig import Mosquitto, Subscriber, wait_for
from tests.fleet.test_collector import only_sqlite
from tests.fleet.test_office import stores_what_is_published
from tests.fleet.test_outages import Process
from tests.service.mock_broker import MockBroker
from tests.support import ROOT, needs_mosquitto


@pytest.fixture
def ca(tmp_path):
    """Its certificate is in ca.pem."""
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    return ca


@needs_mosquitto
@only_sqlite
def test_collect_connects_with_a_ca_file_and_a_client_certificate(tmp_path, database, ca, closing):
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "broker.pem")
    own = ca.issue_cert("collector")
    own.cert_chain_pems[0].write_to_path(tmp_path / "client.pem")
    own.private_key_pem.write_to_path(tmp_path / "client.key")
    plain_port = free_port()
    settings = [
        "allow_anonymous true",
        "require_certificate true",
        f"cafile {tmp_path}/ca.pem",
        f"certfile {tmp_path}/broker.pem",
        f"keyfile {tmp_path}/broker.pem",
        f"listener {plain_port} 127.0.0.1",  # for the site
    ]
    broker = closing(Mosquitto(tmp_path, settings="\n".join(settings)))
    flags = ["--ca-file", f"{tmp_path}/ca.pem"]
    flags += ["--cert-file", f"{tmp_path}/client.pem"]
    flags += ["--key-file", f"{tmp_path}/client.key"]
    closing(Process(broker.url.replace("mqtt", "mqtts"), database, *flags)).ready()
    site = closing(Subscriber(plain_port, pattern="nothing"))
    assert stores_what_is_published(site.client, "feederlens/tx-0417/estimate", database) == 1


@only_sqlite
def test_collect_offers_the_protocol_that_alpn_names(tmp_path, database, ca, closing):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    context.set_alpn_protocols(["x-mqtt"])
    broker = closing(MockBroker(tls=context))
    closing(Process(broker.url, database, "--ca-file", f"{tmp_path}/ca.pem", "--alpn", "x-mqtt"))
    wait_for(lambda: broker.protocols)
    assert broker.protocols[0] == "x-mqtt"


@needs_mosquitto
@only_sqlite
def test_the_collectors_page_answers_under_each_host_and_no_other_name(broker, database, closing):
    collector = closing(Process(broker.url, database, "--host", "fleet.example", "--host", "lv.example")).ready()

    def status_under(name):
        connection = closing(http.client.HTTPConnection(urlsplit(collector.page).netloc, timeout=20))
        connection.request("GET", "/api/sites", headers={"Host": name})
        return connection.getresponse().status

    assert status_under("fleet.example") == 200
    assert status_under("lv.example") == 200
    assert status_under("other.example") == 421


@pytest.mark.parametrize("database", ["postgres"], indirect=True)
def test_the_databases_password_comes_from_pgpassfile(tmp_path, database, closing, monkeypatch):
    known = closing(open_fleet(database, write=True))._connection
    if not known.pgconn.used_password:
        pytest.skip("the server asks for no password")
    info = known.info
    url = f"postgresql://{quote(info.user)}@{quote(info.host, safe='')}:{info.port}/{info.dbname}"
    passfile = tmp_path / "pgpass"
    passfile.touch(0o600)
    monkeypatch.delenv("PGPASSWORD", raising=False)
    monkeypatch.setenv("PGPASSFILE", str(passfile))
    with pytest.raises(Unavailable, match="password"):
        open_fleet(url)
    escaped = re.sub(r"[:\\]", r"\\\g<0>", info.password)
    passfile.write_text(f"*:*:*:{info.user}:{escaped}\n")
    assert closing(open_fleet(url)).run("SELECT count(*) FROM sites") == [(0,)]


@needs_mosquitto
def test_with_the_manuals_settings_mosquitto_holds_over_1000_messages_across_a_restart(tmp_path, closing):
    (settings,) = re.findall(r"```ini\n(persistence .*?)```", (ROOT / "docs" / "fleet.md").read_text(), re.DOTALL)
    default = "max_queued_messages 1000"  # the rig lifts this limit, which is for the manual's settings to do
    broker = closing(
        Mosquitto(tmp_path, settings=f"allow_anonymous true\n{default}\npersistence_location {tmp_path}/\n{settings}")
    )
    Subscriber(broker.port, session="collector").close()
    site = closing(Subscriber(broker.port, pattern="nothing"))
    sent = [site.client.publish("feederlens/a/estimate", str(seq), qos=1) for seq in range(1100)]
    wait_for(sent[-1].is_published)
    site.close()
    broker.close()
    broker.start()
    collector = closing(Subscriber(broker.port, session="collector"))
    wait_for(lambda: len(collector.received) >= 1100)
    assert collector.on("/estimate") == list(range(1100))
