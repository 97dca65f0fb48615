"""The pieces of a report: one file, with no script and nothing to fetch. All text is escaped here."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from trn_nav.config.loading import flatten
from trn_nav.config.schema import REPEATS, default_config
from trn_nav.pipeline.monitor import Verdict

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def document(title: str, byline: str, verdict: Verdict, warnings: Iterable[str], parts: Iterable[str]) -> str:
    title, listed = escape(title), "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    return "\n".join(
        (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>trn_nav: {title}</title>",
            f"<style>{Path(__file__).with_name('report.css').read_text()}</style></head><body>",
            f"<header><h1>{title}</h1><span>{escape(byline)}</span></header>",
            f'<div class="verdict {verdict.level}">',
            f"<strong>{escape(verdict.text)}</strong><ul>{listed}</ul></div>",
            *parts,
            "</body></html>\n",
        )
    )


def tiles(values: dict[str, str]) -> str:
    """Headline figures, by label."""
    cells = "".join(f"<div><b>{escape(value)}</b>{escape(label)}</div>" for label, value in values.items())
    return f'<div class="tiles">{cells}</div>'


def parameter_section(parameters: dict[str, Any]) -> str:
    defaults = flatten(default_config())
    rows = [
        [key, json.dumps(value)]
        for key, value in parameters.items()
        if value != defaults[REPEATS.get(key, key)]
    ]
    if not rows:
        return section("Parameters", "All are at their defaults.", "")
    return section("Parameters", "The others are at their defaults.", table(["Key", "Value"], rows))


def section(title: str, note: str, content: str, key: dict[str, str] | None = None) -> str:
    legend = "".join(
        f'<span class="key"><i class="{style}"></i>{escape(text)}</span>'
        for style, text in (key or {}).items()
    )
    return f"<section><h2>{escape(title)}</h2><p>{escape(note)} <span>{legend}</span></p>{content}</section>"


def grid(charts: Iterable[str], columns: str = "three") -> str:
    return f'<div class="charts {columns}">{"".join(charts)}</div>'


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in head)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
