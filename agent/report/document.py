"""The frame of a page that needs no other file, and that suits a phone and a printer too."""

from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { margin: 0 auto; max-width: 960px; padding: 16px; font: 15px/1.45 system-ui, sans-serif; color: #1c2430 }
h1 { margin-bottom: 0; font-size: 26px } h2 { margin: 26px 0 6px; font-size: 18px }
h1, h2, p, li { overflow-wrap: anywhere }
.notice { padding: 10px 14px; border-left: 4px solid #9a6200; background: #fff6e0 }
.scroll { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 8px; border-bottom: 1px solid #dde2e9; text-align: right; white-space: nowrap }
th { white-space: normal; vertical-align: bottom }
th.text, td.text { text-align: left }
td.text span { display: block; width: max-content; max-width: 14em; white-space: normal; overflow-wrap: anywhere }
tr > :first-child { position: sticky; left: 0; background: #fff }
.v0 td:nth-child(3) { color: #c62828; font-weight: 700 } .v1 td:nth-child(3) { color: #9a6200 }
figure { margin: 8px 0; padding: 0 0 26px 66px }
figcaption { display: flex; flex-wrap: wrap; gap: 0 16px; margin-bottom: 10px; font-size: 12px; color: #5b6675 }
figcaption svg { width: 24px; height: 10px; margin-right: 4px }
figure > svg { display: block; width: 100%; height: 200px; overflow: visible }
svg text { font-size: 12px; fill: #5b6675 } path { vector-effect: non-scaling-stroke }
.grid { stroke: #e9edf2 } .limit { stroke: #c62828; stroke-dasharray: 6 4 } .band { opacity: .18 } .cut { fill: #ccd }
.line { fill: none; stroke-width: 1.3; stroke-linecap: round }
@media screen and (max-width: 700px) { .minor { display: none } td.text span { max-width: 10em } }
@page { margin: 15mm }
@media print {
  body { max-width: none; padding: 0; font-size: 10pt; print-color-adjust: exact }
  .scroll { overflow: visible } table { font-size: 8pt } th, td { padding: 2px 4px }
  tr > :first-child { position: static } td.text span { width: auto; min-width: 5em }
  figure > svg { height: 150px } figure, tr, .notice { break-inside: avoid } h2, h2 + p { break-after: avoid }
}
"""


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], texts: int, *, styles: Sequence[str] = ()) -> str:
    """The first columns hold `texts`, and the others numbers. `styles` has a class for each row."""
    body = []
    for k, row in enumerate(rows):
        style = styles[k] if styles else ""
        body.append(f'<tr class="{style}">{_cells("td", row, texts)}</tr>')
    head = _cells("th", headings, texts)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{"".join(body)}</table></div>'


def _cells(tag: str, values: Sequence[object], texts: int) -> str:
    cells = []
    for column, value in enumerate(values):
        content = escape(str(value))
        if column < texts:
            cells.append(f'<{tag} class="text"><span>{content}</span></{tag}>')
        else:
            cells.append(f"<{tag}>{content}</{tag}>")
    return "".join(cells)


def document(title: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{body}
</body></html>
"""
