"""Keep the prior fresh: learn again after an import, and daily as history ages and meters add to it."""

import gc
import logging
import math
import sqlite3
import threading

from agent.errors import InputError
from agent.estimation.estimator import Estimator, Trained
from agent.loads.history import DAY
from agent.quality import Flag
from agent.service.clock import Clock
from agent.site.history import load_history, mismatches, no_history
from agent.storage.history import REVISION
from agent.storage.store import Store

log = logging.getLogger(__name__)
LOOK_FOR_HISTORY_EVERY = 5.0  # seconds
RELEARN_AFTER_FAILURE = 300.0  # seconds


class Learner:
    """It learns once when it is made. Later it learns in a thread of its own, while steps go on."""

    def __init__(self, estimator: Estimator, store: Store, clock: Clock) -> None:
        self._estimator = estimator
        self._store = store
        self._clock = clock
        self._revision = store.recall(REVISION, int)
        self._learned = clock.monotonic()
        self._looked = self._learned
        self.thread: threading.Thread | None = None
        self._trained: Trained | None = None
        self._failed = False
        self._other_zone = False
        self._learn(clock.wall())
        estimator.adopt(self._take_trained() or estimator.train(no_history(estimator, clock.wall())))

    @property
    def flags(self) -> tuple[Flag, ...]:
        flags = []
        if self._failed:
            flags.append(Flag.HISTORY_NOT_LEARNED)
        if self._other_zone:
            flags.append(Flag.HISTORY_OTHER_ZONE)
        return tuple(flags)

    def learn_soon(self) -> None:
        self._learned = -math.inf

    def tend(self) -> bool:
        """True when the estimator has just changed to a new prior."""
        if self.thread is None:
            self._look()
        elif not self.thread.is_alive():
            self.thread = None
            trained = self._take_trained()
            if trained:
                self._estimator.adopt(trained)
                gc.collect()  # the model before holds cycles, which would otherwise pile up for days
                return True
        return False

    def _take_trained(self) -> Trained | None:
        trained = self._trained
        self._trained = None
        return trained

    def _look(self) -> None:
        now = self._clock.monotonic()
        if now - self._looked < LOOK_FOR_HISTORY_EVERY:
            return
        self._looked = now
        revision = self._store.recall(REVISION, int) or self._revision
        good_for = RELEARN_AFTER_FAILURE if self._failed else DAY
        if revision != self._revision or now - self._learned >= good_for:
            log.info("learning the load profiles again")
            self._revision = revision
            self._learned = now
            self.thread = threading.Thread(target=self._learn, args=(self._clock.wall(),), daemon=True)
            self.thread.start()

    def _learn(self, time: float) -> None:
        try:
            self._trained = self._estimator.train(load_history(self._store.path, self._estimator, time))
            found = mismatches(self._store.path, self._estimator)
        except Exception as error:
            self._failed = True
            expected = isinstance(error, sqlite3.Error | InputError)
            log.error("learning from the history failed: %s. It is tried again soon", error, exc_info=not expected)
            return
        self._failed = False
        self._other_zone = bool(found.zone)
        for text in filter(None, found):
            log.warning("history: %s", text)
