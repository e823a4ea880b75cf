"""Topic names. A name's '/', '+', '#' and other marks are percent-encoded, so it stays one level of plain text."""

from urllib.parse import quote


def topic(site: str, kind: str, name: str | None = None) -> str:
    return f"feederlens/{quote(site, safe='')}/{kind}" + ("" if name is None else f"/{quote(name, safe='')}")
