"""The gateway's end of a push.

The office offers a parcel, and gets a ticket. It sends the pieces with that ticket, one for each answer. No ticket is
given twice, so a recording of an earlier push can never be played to its end.
"""

import base64
import binascii
import contextlib
import hashlib
import logging
import secrets
import sqlite3
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from typing import IO

from pydantic import ValidationError

from agent.errors import InputError
from agent.messaging import limits
from agent.messaging.connection import Inbound
from agent.messaging.pushes import Offered, Piece, PushedMessage, PushMessage, PushState
from agent.moments import moment
from agent.service.clock import Clock
from agent.site.assembly import Assembly
from agent.site.update import check_update, not_allowed
from agent.storage.database import read_meta, transaction, user_database, write_meta
from agent.storage.store import Store

log = logging.getLogger(__name__)
APPLIED = "pushes"  # the stored key of what each of the last ones did, by its id
MOST_REMEMBERED = 50  # pushes
DISPLACED_AFTER = 20.0  # seconds of silence, after which another transfer may take this one's place
ABANDONED_AFTER = 600.0  # seconds of silence


class _Transfer:
    def __init__(self, push_id: str, offer: Offered, now: float) -> None:
        self.id = push_id
        self.offer = offer
        self.heard = now
        self.ticket = secrets.token_hex(8)
        self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self.digest = hashlib.sha256()
        self.received = 0
        self.worker: threading.Thread | None = None
        self.outcome: tuple[PushState, str] = "refused", "the gateway failed; its log has the cause"
        self.assembly: Assembly | None = None

    def is_next(self, piece: Piece) -> bool:
        return not self.worker and piece.ticket == self.ticket and piece.offset == self.received

    @property
    def is_whole(self) -> bool:
        return self.received >= self.offer.size

    def is_busy(self, now: float) -> bool:
        """Whether another push has to wait for it."""
        return self.worker is not None or (self.received > 0 and now - self.heard < DISPLACED_AFTER)

    def add(self, piece: Piece, now: float) -> None:
        data = b""
        with contextlib.suppress(binascii.Error, ValueError):
            data = base64.b64decode(piece.data, validate=True)
        self.digest.update(data)
        self.received += len(data)
        self.heard = now
        fits = self.received == self.offer.size and self.digest.hexdigest() == self.offer.sha256
        if not data or (self.is_whole and not fits):
            raise InputError("it was damaged on the way, and does not fit its size and digest. Push it again")
        self.file.write(data)


def _with_newest(outcomes: dict[str, str], push_id: str, outcome: str) -> dict[str, str]:
    """The oldest are forgotten."""
    everything = [*outcomes.items(), (push_id, outcome)]
    return dict(everything[-MOST_REMEMBERED:])


class Receiver:
    """`receive` runs in the MQTT thread, and a whole parcel is checked and stored in one of its own."""

    def __init__(
        self, assembly: Assembly, store: Store, admission: limits.Admission, clock: Clock, wake: Callable[[], object]
    ) -> None:
        self._admission = admission
        self._site = assembly.whole_site
        self._left_out = assembly.left_out
        self._store = store
        self._clock = clock
        self._wake = wake
        self._waiting: deque[bytes] = deque(maxlen=8)
        self._transfer: _Transfer | None = None
        self._refused: dict[str, str] = {}
        #: With a network that has just been stored, for the daemon to change to.
        self.successor: Assembly | None = None

    @property
    def is_applying(self) -> bool:
        return bool(self.successor or (self._transfer and self._transfer.worker))

    def receive(self, message: Inbound) -> None:
        if message.retained:
            self._admission.drop("stale")
        elif len(message.payload) > limits.PUSH_BYTES:
            self._admission.drop("oversize")
        else:
            self._waiting.append(message.payload)
            self._wake()

    def tend(self) -> list[PushedMessage]:
        """The answers to send."""
        answers = []
        transfer = self._transfer
        if transfer and transfer.worker and not transfer.worker.is_alive():
            self.successor = transfer.assembly
            answers.append(self._end(transfer.id, *transfer.outcome))
        elif transfer and not transfer.worker and self._clock.monotonic() - transfer.heard > ABANDONED_AFTER:
            self._drop()
        while self._waiting and not self.successor:
            try:
                answers.append(self._answer(PushMessage.model_validate_json(self._waiting.popleft())))
            except ValidationError:
                self._admission.drop("malformed")
        return answers

    def _answer(self, message: PushMessage) -> PushedMessage:
        transfer = self._transfer
        push_id = message.id
        try:
            if transfer and transfer.id == push_id:
                return self._take(transfer, message.piece)
            applied = self._store.recall(APPLIED, dict[str, str]) or {}
            if applied.get(push_id):
                return self._message(push_id, "applied", detail=applied[push_id])
            if push_id in self._refused:
                return self._message(push_id, "refused", detail=self._refused[push_id])
            if message.offer is None:
                return self._message(push_id, "unknown")
            if transfer and transfer.is_busy(self._clock.monotonic()):
                return self._message(push_id, "busy")
            return self._take(self._begin(push_id, message.offer), None)
        except InputError as error:
            return self._end(push_id, "refused", str(error))
        except OSError as error:
            return self._end(push_id, "refused", f"the gateway cannot hold it: {error.strerror}. Make room on its disk")

    def _begin(self, push_id: str, offer: Offered) -> _Transfer:
        remote = self._site.remote
        barred = [kind for kind in offer.kinds if kind not in remote.accept]
        if barred:
            raise InputError(not_allowed(barred[0]))
        if offer.size > remote.max_megabytes * 2**20:
            raise InputError(
                f"it has {offer.size / 2**20:.3g} MiB, and the site takes {remote.max_megabytes:g}. "
                "Push fewer days at a time, or raise max_megabytes under [remote] on the gateway"
            )
        self._drop()
        self._transfer = _Transfer(push_id, offer, self._clock.monotonic())
        return self._transfer

    def _take(self, transfer: _Transfer, piece: Piece | None) -> PushedMessage:
        """Any but the next piece gets the same answer as the one before."""
        if piece and transfer.is_next(piece):
            transfer.add(piece, self._clock.monotonic())
            if transfer.is_whole:
                transfer.worker = threading.Thread(target=self._apply, args=(transfer,), daemon=True)
                transfer.worker.start()
        answer = self._message(transfer.id, "checking" if transfer.worker else "receiving")
        return answer.model_copy(update={"ticket": transfer.ticket, "received": transfer.received})

    def _apply(self, transfer: _Transfer) -> None:
        """That it was applied is committed together with the data."""
        try:
            update = check_update(self._site, self._left_out, transfer.file, self._clock.wall())
            with user_database(self._site.database, write=True) as db, transaction(db):
                done = update.store(db)
                earlier = read_meta(db, APPLIED, dict[str, str]) or {}
                write_meta(db, {APPLIED: {**_with_newest(earlier, transfer.id, done)}})
            transfer.outcome = ("applied", done)
            transfer.assembly = update.assembly
        except (InputError, sqlite3.Error, OSError) as error:
            transfer.outcome = "refused", str(error)
        except Exception:
            log.exception("a push could not be applied")
        self._wake()

    def _end(self, push_id: str, state: PushState, detail: str) -> PushedMessage:
        log.log(logging.INFO if state == "applied" else logging.WARNING, "push %s is %s: %s", push_id, state, detail)
        if state == "refused":
            self._refused = _with_newest(self._refused, push_id, detail)
        if self._transfer and self._transfer.id == push_id:
            self._drop()
        return self._message(push_id, state, detail=detail)

    def _message(self, push_id: str, state: PushState, *, detail: str = "") -> PushedMessage:
        return PushedMessage(time=moment(self._clock.wall()), id=push_id, state=state, detail=detail[:1000])

    def _drop(self) -> None:
        if self._transfer:
            with contextlib.suppress(OSError):
                self._transfer.file.close()
        self._transfer = None

    def close(self) -> None:
        """A parcel that is being stored is waited for, so that whatever starts next has its network."""
        if self._transfer and self._transfer.worker:
            self._transfer.worker.join(60)
        self._drop()
