"""Commit the store at the right moments, with the state that lets the next run resume."""

import logging

import numpy as np

from agent.diagnosis.meter import CtMemory
from agent.diagnosis.wirings import CtWiring
from agent.estimation.estimator import Estimator, Memory, MethodMemory
from agent.estimation.learned.filter import Scales
from agent.estimation.learned.first_release import from_first_release
from agent.estimation.learned.method import LearnedMemory, LearnedMethod
from agent.estimation.paper.method import PaperMemory
from agent.estimation.usual import Basis
from agent.loads.alignment import Shift
from agent.loads.history import HOUR, LocalTime
from agent.messaging.payloads import ActiveAlarm, Condition, Health, StoredHealth
from agent.monitoring.alarms import Board, Raised
from agent.service.clock import Clock
from agent.storage import state as stored
from agent.storage.store import Store

log = logging.getLogger(__name__)
SAVE_FILTER_EVERY = 600.0  # seconds
SOONEST_COMMIT = 0.25  # seconds from one commit to another that a change of health calls for


class Saver:
    def __init__(self, store: Store, estimator: Estimator, board: Board, clock: Clock, commit_interval: float) -> None:
        self._store = store
        self._estimator = estimator
        self._board = board
        self._clock = clock
        self._commit_interval = commit_interval
        self._committed = clock.monotonic()
        self._filter_saved = self._committed
        self._summary: object = None
        self._rest = SOONEST_COMMIT

    def resume(self) -> None:
        """Each part that cannot be read starts afresh, alone."""
        for what, restore in (("alarms", self._resume_alarms), ("filter", self._resume_filter)):
            try:
                restore()
            except (ValueError, LookupError) as error:
                log.warning("the saved %s cannot be used (%s); starting afresh", what, type(error).__name__)

    def _resume_alarms(self) -> None:
        saved = stored.read_alarms(self._store.recall("alarms", object) or [])
        restored = []
        for alarm in saved.raised:
            worst = Condition.model_validate(alarm.worst or dict(alarm))
            restored.append(Raised(ActiveAlarm(**dict(alarm)), frozenset(alarm.told), worst))
        self._board.restore(restored)

    def _resume_filter(self) -> None:
        saved = self._store.recall("filter", object)
        if not saved:
            return
        method = _method_memory(stored.read_filter(saved), self._estimator, self._clock.wall())
        if not method:
            return
        basis = self._store.recall("basis", object)
        memory = _with_basis(method, stored.read_basis(basis)) if basis else Memory(method, {}, None)
        if not self._estimator.resume(memory):
            log.info("the network or the load profiles have changed, so the filter and the offsets start afresh")

    def due(self, summary: object) -> bool:
        """`status` should soon see a change in the health's `summary`. A flapping part must not wear the card."""
        waited = self._clock.monotonic() - self._committed
        changed = summary != self._summary and waited >= self._rest
        if not (changed or self._store.unreleased or waited >= self._commit_interval):
            return False
        self._summary = summary
        self._rest = 2 * self._rest if changed else SOONEST_COMMIT
        return True

    def commit(self, health: Health, areas: list[str], *, clock_is_good: bool, last: bool = False) -> None:
        """`areas` are those whose models the broker may still retain."""
        store = self._store
        wall = self._clock.wall()
        now = self._clock.monotonic()
        self._committed = now
        if last or now - self._filter_saved >= SAVE_FILTER_EVERY:
            self._filter_saved = now
            state = self._estimator.memory()
            store.remember("filter", _saved_filter(state.method).model_dump(mode="json"))
            store.remember("basis", _saved_basis(state).model_dump(mode="json"))
        if clock_is_good:
            store.remember("time", wall)
        raised = [
            stored.SavedAlarm(**dict(each.alarm), told=sorted(each.told), worst=each.worst.model_dump(mode="json"))
            for each in self._board.raised()
        ]
        store.remember("alarms", stored.SavedAlarms(raised=raised).model_dump(mode="json"))
        store.remember("areas", list(areas))
        store.remember("health", StoredHealth(time=wall, **dict(health)).model_dump(mode="json"))
        store.commit()


def _saved_basis(state: Memory) -> stored.SavedBasis:
    assert state.basis is not None
    meters = {
        name: stored.SavedCts(
            sources=list(memory.wiring.sources),
            gains=list(memory.wiring.gains),
            dead=list(memory.dead),
            cut_off=memory.cut_off,
            is_mirrored=memory.wiring.is_mirrored,
            states=tuple(memory.names),
            x=tuple(memory.x.tolist()),
            P=tuple(memory.P.tolist()),
        )
        for name, memory in state.meters.items()
    }
    basis = state.basis
    return stored.SavedBasis(
        network=basis.network,
        load=list(basis.load),
        spread=basis.spread,
        meters=meters,
        without_supply=list(state.without_supply),
        troubles=tuple(state.troubles),
    )


def _with_basis(method: MethodMemory, saved: stored.SavedBasis) -> Memory:
    meters = {
        name: CtMemory(
            CtWiring(tuple(cts.sources), tuple(cts.gains), cts.is_mirrored),
            cts.dead,
            cts.cut_off,
            cts.states,
            np.reshape(cts.x, len(cts.states)),
            np.reshape(cts.P, (len(cts.states), len(cts.states))),
        )
        for name, cts in saved.meters.items()
    }
    basis = Basis(saved.network, tuple(saved.load), saved.spread)
    return Memory(method, meters, basis, tuple(saved.without_supply), saved.troubles)


def _saved_filter(state: MethodMemory) -> stored.SavedFilter:
    if isinstance(state, PaperMemory):
        return stored.SavedPaper(x={area: x.view(float).tolist() for area, x in state.currents.items()})
    return stored.SavedLearned.model_validate(
        {
            "states": state.names,
            "x": state.x,
            "P": state.P,
            "active_scale": state.scales.active,
            "reactive_scale": state.scales.reactive,
            "shift_hours": state.shift.hours,
            "shift_misfit": state.shift.misfit,
        }
    )


def _method_memory(saved: stored.SavedFilter, estimator: Estimator, time: float) -> MethodMemory | None:
    if isinstance(saved, stored.SavedPaper):
        return PaperMemory({area: np.array(x, float).view(complex) for area, x in saved.x.items()})
    if isinstance(saved, stored.SavedLearned):
        scales = Scales(saved.active_scale, saved.reactive_scale)
        return LearnedMemory(
            tuple(saved.states), saved.x, saved.P, scales, Shift(saved.shift_hours, saved.shift_misfit)
        )
    # Release 0.1.0 saved it.
    method = estimator.method
    if not isinstance(method, LearnedMethod):
        return None
    shift = Shift(*saved.alignment)
    slot = method.common.prior.slot(LocalTime(estimator.settings.zone)(time) + HOUR * shift.hours)
    x = np.array(saved.x).view(complex)
    P = np.array(saved.P).view(complex)
    return from_first_release(x, P, saved.signals, Scales(*saved.scales), shift, method, slot)
