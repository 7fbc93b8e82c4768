"""HTML from plain text. Every string that enters here is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2228;background:#fff;max-width:1100px;
margin:2em auto;padding:0 1em;overflow-wrap:anywhere}
h1{font-size:1.6em;margin-bottom:0}
h2{font-size:1.2em;margin-top:1.8em;border-bottom:1px solid #d8dde2}
p{max-width:52em;color:#48525c}.caption{font-size:12px;margin:0}
nav a{margin-right:1em;color:#0072b2;white-space:nowrap;display:inline-block}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}
td,th{padding:.15em 1.4em .15em 0;text-align:left;vertical-align:top}
td:first-child,th{white-space:nowrap}
pre{background:#f4f6f8;padding:1em;white-space:pre-wrap}
summary{cursor:pointer;color:#0072b2}
.warning{background:#fff4dc;border-left:4px solid #e69f00;padding:.5em 1em;color:inherit;
white-space:pre-wrap;max-width:none}
svg{max-width:100%;margin:0 10px 6px 0;vertical-align:top;font-size:12px;text-anchor:middle}
.title{font-weight:600;font-size:13px}.end{text-anchor:end}.start{text-anchor:start}
.key{font-weight:600;stroke:#fff;stroke-width:3;paint-order:stroke}
.axis{fill:none;stroke:#48525c}.zero{stroke:#b8c0c8;stroke-dasharray:4 3}
polyline{fill:none;stroke-width:1.3}polygon{stroke:none;opacity:.25}
image{image-rendering:pixelated}
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tag(name: str, text: object, style: str = "") -> str:
    kind = f' class="{style}"' if style else ""
    return f"<{name}{kind}>{escape(str(text))}</{name}>"


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    lines = ["".join(tag("th", name) for name in header)] if header else []
    lines += ["".join(tag("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def folded(title: str, markup: str) -> str:
    return f"<details>{tag('summary', title)}{markup}</details>"


def document(title: str, subtitle: str, sections: dict[str, list[str]]) -> str:
    """The page, of those sections that hold any markup."""
    anchors = {name: name.lower().replace(" ", "-") for name, parts in sections.items() if parts}
    links = "".join(f'<a href="#{anchor}">{escape(name)}</a>' for name, anchor in anchors.items())
    body = (
        f'<section id="{anchor}">{tag("h2", name)}\n' + "\n".join(sections[name]) + "</section>"
        for name, anchor in anchors.items()
    )
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{tag('title', title)}<style>{STYLE}</style></head><body>",
            f"{tag('h1', title)}{tag('p', subtitle)}<nav>{links}</nav>",
            *body,
            "</body></html>\n",
        ]
    )
