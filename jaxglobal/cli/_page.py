"""The parts of a page that has no script and loads nothing. All text enters it escaped."""

import base64
import html
import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NARROW, _WIDE = 3, 9  # The columns of a table that fit a phone, and a desk.
# Where its columns do not fit, each row of a table becomes a card of labelled values.
_CARDS = """
{0}, {0} tbody {{ display: block }} {0} thead {{ display: none }}
{0} tr {{ display: flex; flex-wrap: wrap; gap: 0 1.2rem; padding: .4rem 0;
          border-bottom: 1px solid #e1e4e8 }}
{0} td {{ border: 0; padding: 0; min-width: 0; white-space: normal }}
{0} td:empty {{ display: none }}
{0} td::before {{ content: attr(data-name) " "; color: #5c6370 }}
"""
_STYLE = f"""
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c1e21; background: #fff;
        max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ font-size: 1.5rem; line-height: 1.25; margin-bottom: 0 }}
h2 {{ font-size: 1.15rem; margin: 2rem 0 .3rem }} p {{ color: #5c6370; margin: .2rem 0 .6rem }}
img {{ max-width: 100% }}
.tiles {{ display: grid; gap: 0 1.5rem; align-items: start;
          grid-template-columns: repeat(auto-fill, minmax(min(100%, var(--tile)), 1fr)) }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem }}
th, td {{ text-align: left; vertical-align: top; padding: .25rem 1rem .25rem 0;
          border-bottom: 1px solid #e1e4e8 }}
.number {{ white-space: nowrap }} th {{ min-width: 8ch }}
{_CARDS.format(".wide")} @media (max-width: 60rem) {{ {_CARDS.format(".medium")} }}
"""


def whole(title: str, body: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def reloading(page: str, seconds: int) -> str:
    """A `whole` page that a browser reads again every so many seconds."""
    return page.replace("<title>", f'<meta http-equiv="refresh" content="{seconds}">\n<title>', 1)


def tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"


def tiles(parts: Iterable[str], rem: int) -> str:
    """Side by side, as many as fit at this width."""
    inside = "\n".join(f"<div>{part}</div>" for part in parts)
    return f'<div class="tiles" style="--tile: {rem}rem">\n{inside}\n</div>'


def table(
    headings: Sequence[str], rows: Iterable[Iterable[Any]], digits: int = 7, cards: bool = False
) -> str:
    def cell(heading: str, value: Any) -> str:
        kind = "" if isinstance(value, str) else ' class="number"'
        text = html.escape(shown(value, digits))
        return f'<td data-name="{html.escape(heading)}"{kind}>{text}</td>'

    size = "medium" if len(headings) > _NARROW else "narrow"
    size = "wide" if cards or len(headings) > _WIDE else size
    head = "".join(tag("th", heading) for heading in headings)
    body = "".join(f"<tr>{''.join(map(cell, headings, row))}</tr>\n" for row in rows)
    return f'<table class="{size}"><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>'


def picture(title: str, inches: tuple[float, float], draw: Callable[..., Any]) -> str:
    """`draw(ax=...)` as an image, with pixels enough for a fine screen."""
    from matplotlib.figure import Figure

    figure, png = Figure(inches, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # A name with letters that the font lacks.
        draw(ax=figure.add_subplot())
        figure.savefig(png, format="png", dpi=160, bbox_inches="tight")
    data, width = base64.b64encode(png.getvalue()).decode(), round(104 * inches[0])
    return f'<img alt="{html.escape(title)}" width="{width}" src="data:image/png;base64,{data}">'


def shown(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return str(value)
