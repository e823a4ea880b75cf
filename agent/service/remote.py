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
APPLIED, MOST_REMEMBERED = "pushes", 50  # what each of the last ones did, by its id
PATIENCE = 20.0  # seconds of silence, after which another transfer may take this one's place
ABANDONED = 600.0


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
        elif transfer and not transfer.worker and self._clock.monotonic() - transfer.heard > ABANDONED:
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
            if done := (self._store.recall(APPLIED, dict[str, str]) or {}).get(push_id):
                return self._message(push_id, "applied", done)
            if push_id in self._refused:
                return self._message(push_id, "refused", self._refused[push_id])
            if message.offer is None:
                return self._message(push_id, "unknown")
            if transfer and (
                transfer.worker or (transfer.received and self._clock.monotonic() - transfer.heard < PATIENCE)
            ):
                return self._message(push_id, "busy")
            return self._take(self._begin(push_id, message.offer), None)
        except InputError as error:
            return self._end(push_id, "refused", str(error))
        except OSError as error:
            return self._end(push_id, "refused", f"the gateway cannot hold it: {error.strerror}. Make room on its disk")

    def _begin(self, push_id: str, offer: Offered) -> _Transfer:
        remote = self._site.remote
        if barred := [kind for kind in offer.kinds if kind not in remote.accept]:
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
        if piece and not transfer.worker and (piece.ticket, piece.offset) == (transfer.ticket, transfer.received):
            data = b""
            with contextlib.suppress(binascii.Error, ValueError):
                data = base64.b64decode(piece.data, validate=True)
            transfer.digest.update(data)
            transfer.received = transfer.received + len(data)
            transfer.heard = self._clock.monotonic()
            is_whole = transfer.received >= transfer.offer.size
            fits = (transfer.received, transfer.digest.hexdigest()) == (transfer.offer.size, transfer.offer.sha256)
            if not data or (is_whole and not fits):
                raise InputError("it was damaged on the way, and does not fit its size and digest. Push it again")
            transfer.file.write(data)
            if is_whole:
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
                earlier = list((read_meta(db, APPLIED, dict[str, str]) or {}).items())[1 - MOST_REMEMBERED :]
                write_meta(db, {APPLIED: dict([*earlier, (transfer.id, done)])})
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
            self._refused = dict([*self._refused.items(), (push_id, detail)][-MOST_REMEMBERED:])
        if self._transfer and self._transfer.id == push_id:
            self._drop()
        return self._message(push_id, state, detail)

    def _message(self, push_id: str, state: PushState, detail: str = "") -> PushedMessage:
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
