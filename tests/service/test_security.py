import subprocess
from datetime import UTC, datetime

import pytest
import trustme

from benchmarks.rig import Mosquitto, Subscriber, wait_for
from tests.support import ROOT, cli, needs_mosquitto

pytestmark = needs_mosquitto
USERS = ("tx-0417", "tx-0999", "utility", "tx-0417-area-14", "tx-0417-end-of-street", "office")


@pytest.fixture
def secured(rig, tmp_path, closing):
    """Starts a broker that wants a client certificate, and writes the site file for it."""

    def secured(host="127.0.0.1", not_after=None, other_ca=False, client=True):
        ca = trustme.CA()
        ca.cert_pem.write_to_path(tmp_path / "broker-ca.pem")
        (trustme.CA() if other_ca else ca).cert_pem.write_to_path(tmp_path / "ca.pem")
        ca.issue_cert(host, not_after=not_after).private_key_and_cert_chain_pem.write_to_path(tmp_path / "broker.pem")
        own = ca.issue_cert("gateway", common_name="tx-0417")
        own.cert_chain_pems[0].write_to_path(tmp_path / "client.pem")
        own.private_key_pem.write_to_path(tmp_path / "client.key")
        files = f"cafile {tmp_path}/broker-ca.pem\ncertfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.pem"
        broker = closing(
            Mosquitto(tmp_path, settings=f"{files}\nrequire_certificate true\nuse_identity_as_username true")
        )
        keys = 'ca_file = "ca.pem"\n' + 'cert_file = "client.pem"\nkey_file = "client.key"' * client
        rig.write(keys, url=broker.url.replace("mqtt", "mqtts"))

    return secured


def test_mutual_tls_delivers_records(rig, secured):
    secured()
    store = rig.start().store
    rig.step(3)
    rig.until(lambda: store.delivered == 2)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"other_ca": True}, "ca_file is the CA that signed it"),
        ({"host": "elsewhere.example"}, "host name that is in the certificate"),
        ({"not_after": datetime(2020, 1, 1, tzinfo=UTC)}, "certificate has expired"),
        ({"client": False}, "client certificate"),
    ],
)
def test_a_bad_certificate_is_refused_with_a_plain_reason(rig, secured, fault, reason):
    secured(**fault)
    result = cli("check", "--config", rig.path)
    assert result.status == 1
    assert reason in result.out
    gateway = rig.start(connected=False)
    rig.step(3)
    rig.until(lambda: reason in gateway.publisher.records.problem)
    assert gateway.store.delivered == 0


@pytest.fixture
def guarded(tmp_path, closing):
    passwords = tmp_path / "passwords"
    passwords.write_text("".join(f"{user}:{user}-password\n" for user in USERS))
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True)
    return closing(
        Mosquitto(tmp_path, settings=f"password_file {passwords}\nacl_file {ROOT / 'config' / 'mosquitto.acl'}")
    )


@pytest.mark.parametrize("source", ['password_file = "secret"', 'password_credential = "secret"'])
def test_under_the_example_acl_profiles_reach_only_their_agent(rig, guarded, closing, monkeypatch, source):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(rig.folder))
    (rig.folder / "secret").write_text("tx-0417-password\r\n")
    listeners = {user: closing(Subscriber(guarded.port, user=user)) for user in USERS[1:]}
    rig.write(f'username = "tx-0417"\n{source}\n[areas]\nboundaries = ["2", "14"]', url=guarded.url)
    rig.start()
    rig.step(3)
    rig.until(
        lambda: len(listeners["utility"].on("/estimate")) == 2 and listeners["tx-0417-area-14"].on("/boundary/14")
    )
    heard = {
        user: {topic.split("/", 2)[2] for _, topic, _ in listener.received} for user, listener in listeners.items()
    }
    assert list(heard.values()) == [set(), {"status", "estimate"}, {"model/14", "boundary/14"}, set(), {"status"}]


def test_under_the_example_acl_a_site_writes_only_its_own_topics(guarded, closing):
    listeners = [closing(Subscriber(guarded.port, user=user)) for user in ("tx-0417", "tx-0417-area-14", "utility")]
    for name in ("tx-0417/estimate", "tx-0417/model/14", "tx-0417/sensor/end-of-street", "tx-0999/estimate"):
        closing(Subscriber(guarded.port, user="tx-0999")).client.publish(f"feederlens/{name}", "{}").wait_for_publish()
    wait_for(lambda: listeners[-1].received)
    assert [topic for listener in listeners for _, topic, _ in listener.received] == ["feederlens/tx-0999/estimate"]


def test_records_that_an_acl_refuses_stay_in_the_outbox(rig, guarded):
    """Some Mosquitto releases answer "not authorised", and others hang up."""
    rig.write(interval=1, report=1, url=guarded.url.replace("//", "//tx-0999:tx-0999-password@"))
    gateway = rig.start(connected=False)
    wait_for(lambda: rig.step() or "ACL" in gateway.health().parts["broker"].detail)
    assert gateway.store.delivered == 0 < gateway.store.backlog


def test_a_password_reaches_no_log_or_message(rig, guarded):
    rig.write(interval=0.1, url=guarded.url.replace("//", "//tx-0417:hunter2@"))
    rig.spawn()
    wait_for(lambda: "refuses this client" in rig.log)
    said = rig.log + cli("check", "--config", rig.path).out + cli("status", "--config", rig.path).out
    for bad in ("mqtt://u:hunter2@host:port", "http://u:hunter2@host"):
        rig.write('password = "hunter2"', url=bad)
        said += cli("run", "--config", rig.path).err + cli("demo", "--broker", bad).err
    assert "Write it as" in said
    assert "hunter2" not in said


@pytest.fixture
def trusted_by_the_system(rig, tmp_path, closing, monkeypatch):
    """Starts a broker with TLS, and writes a site file without a ca_file. The system trusts one CA."""

    def trusted_by_the_system(signed_by_it):
        ca = trustme.CA()
        ca.cert_pem.write_to_path(tmp_path / "system.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "system.pem"))
        signer = ca if signed_by_it else trustme.CA()
        pem = tmp_path / "broker.pem"
        signer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        broker = closing(Mosquitto(tmp_path, settings=f"allow_anonymous true\ncertfile {pem}\nkeyfile {pem}"))
        rig.write(url=broker.url.replace("mqtt", "mqtts"))

    return trusted_by_the_system


def test_without_a_ca_file_the_systems_cas_are_trusted(rig, trusted_by_the_system):
    trusted_by_the_system(signed_by_it=True)
    store = rig.start().store
    rig.step(3)
    rig.until(lambda: store.delivered == 2)


def test_without_a_ca_file_no_other_ca_is_trusted(rig, trusted_by_the_system):
    trusted_by_the_system(signed_by_it=False)
    records = rig.start(connected=False).publisher.records
    rig.until(lambda: records.connected or "certificate" in records.problem)
    assert not records.connected
