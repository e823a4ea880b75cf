"""Topic names. A name's '/', '+', '#' and other marks are percent-encoded, so it stays one level of plain text."""

from urllib.parse import quote

PREFIX = "feederlens"


def check_prefix(prefix: str) -> None:
    if not all(prefix.split("/")) or not prefix.isprintable() or set(prefix) & set("+#") or len(prefix) > 200:
        raise ValueError("write it as one or more levels of a topic, without + or #, such as grid/lv")


def topic(site: str, kind: str, name: str | None = None, prefix: str = PREFIX) -> str:
    return f"{prefix}/{quote(site, safe='')}/{kind}" + ("" if name is None else f"/{quote(name, safe='')}")
