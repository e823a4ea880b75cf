"""The frame of a page that needs no other file."""

from collections.abc import Iterable
from html import escape

_STYLE = """
body { margin: 0 auto; max-width: 960px; padding: 16px; font: 15px/1.45 system-ui, sans-serif; color: #1c2430 }
h1 { margin-bottom: 0 } h2 { margin: 26px 0 6px; font-size: 18px } h1, h2, td { overflow-wrap: anywhere }
.notice { padding: 10px 14px; border-left: 4px solid #9a6200; background: #fff6e0 }
.scroll { overflow-x: auto }
table { width: 100%; min-width: 760px; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 8px; border-bottom: 1px solid #dde2e9; text-align: right }
tr > :nth-child(-n+3) { text-align: left }
.v0 td:nth-child(3) { color: #c62828; font-weight: 700 } .v1 td:nth-child(3) { color: #9a6200 }
svg { width: 100% } svg text { font-size: 12px; fill: #5b6675 } .grid { stroke: #e9edf2 }
.limit { stroke: #c62828; stroke-dasharray: 6 4 } .line { fill: none; stroke-width: 1.3; stroke-linecap: round }
"""


def row(cells: Iterable[object], tag: str = "td", style: str = "") -> str:
    return f'<tr class="{style}">{"".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells)}</tr>'


def table(rows: Iterable[str]) -> str:
    return f'<div class="scroll"><table>{"".join(rows)}</table></div>'


def document(title: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{body}
</body></html>
"""
