"""Topic names. A name's '/', '+', '#' and other marks are percent-encoded, so it stays one level of plain text."""

from urllib.parse import quote, unquote

PREFIX = "feederlens"


def check_prefix(prefix: str) -> None:
    if not all(prefix.split("/")) or not prefix.isprintable() or set(prefix) & set("+#") or len(prefix) > 200:
        raise ValueError("write it as one or more levels of a topic, without + or #, such as grid/lv")


def check_topic(name: str) -> None:
    if not name or not name.isprintable() or set(name) & set("+#") or len(name) > 500:
        raise ValueError("write the whole topic of one device, without + or #")


def site_and_kind(name: str, prefix: str) -> tuple[str, str]:
    """Of a topic that is directly under a site."""
    site, _, kind = name.removeprefix(f"{prefix}/").partition("/")
    return unquote(site), kind


def topic(site: str, kind: str, name: str | None = None, prefix: str = PREFIX) -> str:
    return f"{prefix}/{quote(site, safe='')}/{kind}" + ("" if name is None else f"/{quote(name, safe='')}")
