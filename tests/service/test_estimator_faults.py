"""When the estimator's calculation fails, it says so, marks the estimate stale, and recovers."""

import csv
import logging

import numpy as np
import pytest

import feederlens
from agent.estimation import ackf
from agent.estimation import estimator as estimator_module
from agent.estimation.estimator import METHODS
from agent.measurements.meter import TransformerMeter
from benchmarks.cases import Case, generate
from benchmarks.rig import wait_for
from tests.monitoring.test_alarms import changes
from tests.service.test_lasting_faults import quality, times
from tests.service.test_subarea import CUTS, agent_for
from tests.support import NOON, cli, mean_error, minutes, trained

UPDATE = ackf.update


@pytest.fixture
def estimator_faults_are_raised():
    """Here they take the product's own course."""


def singular(*arguments):
    raise np.linalg.LinAlgError("Singular matrix")


def overflowing(*arguments):
    """No error is raised, and the filter would keep these states for good."""
    belief, innovation = UPDATE(*arguments)
    belief.x[:] = np.nan
    return belief, innovation


@pytest.mark.parametrize("fault", [singular, overflowing])
@pytest.mark.parametrize("method", METHODS)
def test_a_gateway_whose_numbers_fail_says_so_and_recovers(rig, monkeypatch, caplog, method, fault):
    rig.write(top=f'method = "{method}"')
    rig.add_history()
    gateway = rig.start()
    rig.step(2)
    with monkeypatch.context() as broken:
        broken.setattr(ackf, "update", fault)
        rig.step(2)
    assert str(quality(rig)) == "stale estimator-failed"
    assert not gateway.health().ok
    assert "the estimator has failed" in caplog.text

    rig.step()
    assert str(quality(rig)) == "degraded history-coarse filter-restarted"
    rig.step(25)
    assert str(quality(rig)) == "good history-coarse"
    assert "rested on wrong readings" not in caplog.text
    raised, cleared = rig.alarms("estimate")
    assert raised["message"].startswith("estimator-failed: ")
    assert cleared["state"] == "cleared"
    assert [record["valid_seconds"] for record in rig.heard.on("/estimate")[:5]] == [60, 60, 0, 0, 60]
    rig.stop()
    assert len(cli("export", "readings", "--config", rig.path).out.splitlines()) == 1 + 30


def test_a_failure_does_not_clear_the_alarm_of_a_lost_phase(rig, monkeypatch):
    rig.start()
    times(rig, v2=0, i2=0, p2=0, q2=0)
    rig.step(5)
    monkeypatch.setattr(ackf, "update", singular)
    rig.step(5)
    assert quality(rig).state == "stale"
    assert [alarm["state"] for alarm in rig.alarms("phase-loss")] == ["raised"]
    assert changes(rig, "undervoltage") + changes(rig, "transformer-overload") == []


def test_one_failure_keeps_what_is_known_of_the_cts_and_a_second_mends_the_checks_of_the_meter(rig, monkeypatch):
    estimator = trained(rig.plant)
    steps = minutes(rig.plant, NOON, 5)

    def step():
        time, reading = next(steps)
        return estimator.step(time, 60, reading)

    step()
    memory = estimator.memory().meters[""]
    broken = estimator._observer._meter
    observe = TransformerMeter.observe
    monkeypatch.setattr(
        TransformerMeter, "observe", lambda meter, *rest: 1 / 0 if meter is broken else observe(meter, *rest)
    )
    assert isinstance(step().fault, ZeroDivisionError)
    assert estimator.memory().meters[""].x.tolist() == memory.x.tolist() != []
    assert step().quality.state == "stale"
    estimate = step()
    assert estimate.fault is None
    assert mean_error(estimator, estimate, rig.plant.truth) < 1


def test_an_agent_whose_numbers_fail_says_so_and_recovers(rig, closing, monkeypatch):
    rig.write(CUTS + 'agents = ["17"]', interval=1, top='method = "paper"')
    rig.start()
    agent = agent_for(rig, closing, "17")

    def result(count):
        return wait_for(lambda: rig.heard.on("/area/17")[count - 1 :], each=agent.tend)[0]

    rig.step()
    first = result(1)
    rig.step()
    with monkeypatch.context() as broken:
        broken.setattr(ackf, "update", overflowing)
        failed = result(2)
    rig.step()
    assert failed["quality"] == {"state": "stale", "flags": ["estimator-failed"], "rejected": {}}
    assert failed["voltages"] == first["voltages"]
    assert result(3)["quality"] == first["quality"]


def test_check_names_a_calculation_that_fails(rig, monkeypatch):
    monkeypatch.setattr(ackf, "predict", singular)
    result = cli("check", "--config", rig.path)
    assert result.status == 1
    assert "its calculation fails on this site: LinAlgError('Singular matrix')" in result.out


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    """Two slots of readings."""
    folder = tmp_path_factory.mktemp("hour")
    return Case(generate(folder / "case", customers=8, seed=1, minutes=60), folder)


def test_a_replay_goes_on_past_a_failure_and_gives_its_cause(hour, monkeypatch):
    def failing_once(*arguments):
        monkeypatch.undo()
        singular()

    monkeypatch.setattr(ackf, "update", failing_once)
    result = cli("replay", *hour.replay_flags())
    qualities = {row["time"]: row["quality"] for row in csv.DictReader(result.out.splitlines())}
    states = [text.split()[0] for text in qualities.values()]
    assert result.status == 0
    assert "those estimates are stale: LinAlgError('Singular matrix')" in result.err
    assert states == ["stale"] * 30 + ["degraded"] * 9 + ["good"] * 21


def test_a_replay_goes_on_without_history_that_it_cannot_learn_from(hour, monkeypatch, caplog):
    learn = estimator_module.learn_prior
    monkeypatch.setattr(
        estimator_module,
        "learn_prior",
        lambda feeder, history: singular() if history.known().any() else learn(feeder, history),
    )
    history = feederlens.read_history(hour.folder / "history.csv", hour.network)
    with caplog.at_level(logging.WARNING, "feederlens"):
        result = feederlens.replay(hour.network, history, hour.clean_readings)
    assert set(result.quality) == {"degraded history-equal-shares history-not-learned"}
    assert "learning from the history has failed" in caplog.text
