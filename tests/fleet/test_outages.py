"""Collectors as processes, and brokers that fail."""

import contextlib
import multiprocessing
import random
import threading
import time

import pytest

from agent.cli import main
from agent.fleet.collector import LONGEST_SITE
from agent.fleet.database import Unavailable
from agent.fleet.schema import open_fleet
from agent.simulation.servers import free_port
from benchmarks.rig import NATS, Nats, Relay, Subscriber, wait_for
from benchmarks.sites import Sender, record
from tests.support import needs_mosquitto
from tests.web.awkward import fetch

# Each collector is forked from a process that has done the imports, so that fifty starts take little time.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["agent.cli.collect"])


class Process:
    def __init__(self, url, database, *flags):
        self.page = f"http://127.0.0.1:{(port := free_port())}/"
        words = ["collect", "--broker", url, "--database", database, "--listen", f"127.0.0.1:{port}", *flags]
        self._process = FORKS.Process(target=main, args=(words,))
        self._process.start()

    def ready(self):
        def answers():
            assert self._process.is_alive()
            with contextlib.suppress(OSError):
                return fetch(self.page + "healthz")[0] == 200

        wait_for(answers, seconds=60)
        return self

    def messages(self, outcome):
        return float(fetch(self.page + "metrics")[1].partition(f'{{outcome="{outcome}"}}')[2].split()[0])

    def close(self):
        self._process.kill()
        self._process.join()


def wait_until_subscribed(port, *collectors):
    """A broker holds nothing for a collector before that. The probes have too long a name, and are only counted."""
    topic = f"feederlens/{'x' * (LONGEST_SITE + 1)}/estimate"
    with contextlib.closing(Subscriber(port, pattern="nothing")) as prober:
        wait_for(
            lambda: all(collector.messages("dropped") for collector in collectors),
            seconds=60,
            each=lambda: prober.client.publish(topic, b"probe", qos=1).wait_for_publish(1),
        )


class Sites:
    """Three of them, which make records in a thread until they are stopped."""

    def __init__(self, folder, ports):
        self.made = 0
        self._making = True
        self._running = True
        self._finished_making = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(folder, ports))
        self._thread.start()

    def _run(self, folder, ports):
        senders = [Sender(f"site-{k}", folder, port) for k, port in enumerate(ports)]
        first = time.time() - 10**6
        while self._running:
            if not self._making:
                self._finished_making.set()
            elif not any(sender.store.backlog > 200 for sender in senders):
                for sender in senders:
                    for _ in range(2):
                        sender.store.add("estimate", lambda seq: record(seq, first + 60 * seq, customers=2).encode())
                    sender.store.commit()
                self.made += 2
            for sender in senders:
                sender.delivery.pump()
            time.sleep(0.03)
        for sender in senders:
            sender.close()

    def make(self, more):
        wanted = self.made + more
        wait_for(lambda: self.made >= wanted, seconds=90)

    def assert_each_is_stored_once(self, database, seconds=60):
        self._making = False
        wait_for(self._finished_making.is_set)
        expected = [(f"site-{k}", self.made, self.made, self.made) for k in range(3)]
        query = "SELECT site, count(*), count(DISTINCT seq), max(seq) FROM site_records GROUP BY site ORDER BY site"
        with contextlib.closing(open_fleet(database)) as db:
            with contextlib.suppress(TimeoutError):
                wait_for(lambda: db.run(query) == expected, seconds=seconds, each=lambda: time.sleep(0.1))
            assert db.run(query) == expected

    def close(self):
        self._running = False
        self._thread.join()


def count(database):
    with contextlib.suppress(Unavailable), contextlib.closing(open_fleet(database)) as db:
        return db.run("SELECT count(*) FROM site_records")[0][0]


@needs_mosquitto
def test_with_the_collector_killed_fifty_times_each_record_is_stored_exactly_once(tmp_path, broker, database, closing):
    chance = random.Random(17)
    collector = closing(Process(broker.url, database)).ready()
    wait_until_subscribed(broker.port, collector)
    sites = closing(Sites(tmp_path, [broker.port] * 3))
    for kill in range(50):
        if kill % 5:  # while it stores; the others come while it starts
            before = count(database)
            wait_for(lambda before=before: count(database) > before, each=lambda: time.sleep(0.02))
        time.sleep(chance.uniform(0, 0.06))
        collector.close()
        collector = closing(Process(broker.url, database))
    sites.assert_each_is_stored_once(database)
    assert sites.made > 100


@needs_mosquitto
@pytest.mark.parametrize("database", ["postgres"], indirect=True)
def test_collectors_share_the_load_and_one_that_was_away_catches_up(tmp_path, broker, database, closing):
    first, second = (closing(Process(broker.url, database, "--share")).ready() for _ in range(2))
    wait_until_subscribed(broker.port, first, second)
    sites = closing(Sites(tmp_path, [broker.port] * 3))
    sites.make(40)
    assert 0.5 < first.messages("stored") / second.messages("stored") < 2
    second.close()
    sites.make(20)
    closing(Process(broker.url, database, "--share"))
    sites.assert_each_is_stored_once(database)


@pytest.mark.skipif(not NATS, reason="nats-server is not installed")
@pytest.mark.parametrize("database", ["postgres"], indirect=True)
def test_two_collectors_on_a_nats_cluster_lose_nothing_with_a_node(tmp_path, database, closing):
    """A relay stands in for the cluster's name, which leads to a node that is up."""
    nodes = [closing(node) for node in Nats.cluster(tmp_path, 3)]
    links = [closing(Relay(node.port)) for node in nodes]
    collectors = [closing(Process(link.url, database)).ready() for link in links[:2]]
    wait_until_subscribed(nodes[2].port, *collectors)
    sites = closing(Sites(tmp_path, [link.port for link in links]))
    wait_for(lambda: count(database) > 60, seconds=60, each=lambda: time.sleep(0.1))
    nodes[0].process.kill()
    links[0].target = nodes[2].port
    sites.make(60)
    sites.assert_each_is_stored_once(database, 180)
