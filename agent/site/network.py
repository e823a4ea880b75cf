"""The network that a site uses: that of its file, or one that the office has pushed since.

A pushed network lies in the database, as the service may not write beside the site file. It is in use only while the
file is as it was at the push, so whoever replaces the file on site has the last word.
"""

import base64
import contextlib
import hashlib
import sqlite3
import zlib
from typing import NamedTuple

from sqlite_utils import Database

from agent.errors import InputError
from agent.files.networks.native import MOST_NETWORK_BYTES, parse_network
from agent.files.text import read_text
from agent.network.model import Network
from agent.site.config import Site
from agent.storage.database import open_reader, read_meta, write_meta
from agent.storage.state import NETWORK, PREVIOUS_NETWORK, SavedNetwork


class NetworkText(NamedTuple):
    text: str
    source: str
    pushed: float | None  # when

    def parsed(self) -> Network:
        return parse_network(self.text, self.source)


def _fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _saved(text: str, file_text: str, time: float) -> SavedNetwork:
    packed = base64.b64encode(zlib.compress(text.encode())).decode()
    return SavedNetwork(packed=packed, replaces=_fingerprint(file_text), time=time)


def _text(saved: SavedNetwork) -> str:
    return zlib.decompress(base64.b64decode(saved.packed)).decode()


def in_file(site: Site) -> NetworkText:
    return NetworkText(read_text(site.network, MOST_NETWORK_BYTES), str(site.network), None)


def in_use(site: Site) -> NetworkText:
    own = in_file(site)
    unreadable = sqlite3.Error, InputError, ValueError, zlib.error
    with contextlib.suppress(*unreadable), contextlib.closing(open_reader(site.database)) as db:
        saved = read_meta(db, NETWORK, SavedNetwork)
        if saved and saved.replaces == _fingerprint(own.text):
            return NetworkText(_text(saved), "the pushed network", saved.time)
    return own


def retired(site: Site, saved: SavedNetwork | None) -> SavedNetwork | None:
    """What to save if the file has just superseded a pushed network, so that restoring the file cannot revive that."""
    if saved and saved.replaces not in ("", _fingerprint(in_file(site).text)):
        return saved.model_copy(update={"replaces": ""})
    return None


def site_network(site: Site) -> Network:
    return in_use(site).parsed()


def previous_text(db: Database) -> str | None:
    """Of the network that the last push replaced."""
    saved = read_meta(db, PREVIOUS_NETWORK, SavedNetwork)
    return _text(saved) if saved else None


def keep_pushed(db: Database, site: Site, text: str, before: str, time: float) -> None:
    """Within the caller's transaction."""
    own = in_file(site).text
    pushed = _saved(text, own, time)
    previous = _saved(before, own, time)
    write_meta(db, {NETWORK: pushed.model_dump(), PREVIOUS_NETWORK: previous.model_dump()})
