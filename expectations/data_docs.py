"""Great Expectations' Data Docs, as pages that work offline and treat data as text."""

import copy
import html
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import cache
from typing import Any
from urllib.parse import quote

import numpy as np
from great_expectations.render.renderer import ValidationResultsPageRenderer
from great_expectations.render.view import DefaultJinjaPageView

_HEAD = """<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>Data Docs</title>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 60rem; margin: 2rem auto }
table { border-collapse: collapse; width: 100%; margin-bottom: 1rem }
td, th { border-bottom: 1px solid #dde2e8; padding: .3rem .6rem; text-align: left }
.badge { background: #eef1f5; border-radius: 3px; padding: 0 .3em; font-family: monospace }
.fa-check-circle::before { content: "passed"; color: #1a7f4b; font-style: normal }
.fa-times::before, .fa-exclamation-triangle::before, .fa-times-circle::before {
  content: "failed"; color: #b3261e; font-style: normal; font-weight: bold }
.navbar, .breadcrumb, .modal, footer, button, .col-lg-2, a[data-toggle] { display: none }
h5, h6 { font-size: 1rem; margin: 1rem 0 .2rem }
</style></head>"""


def render(outcome: Any) -> str:
    """One validation's page, without the styles, scripts and logo that it would fetch."""
    outcome = copy.deepcopy(outcome)
    outcome.meta["run_id"] = {
        "run_name": outcome.suite_name,
        "run_time": datetime.now(UTC).isoformat(),
    }
    for each in outcome.results:
        # The templates do not escape the values that they show.
        each.result = _escaped(each.result)
        each.exception_info = _escaped(each.exception_info)
    page = _view().render(ValidationResultsPageRenderer().render(outcome))
    body = page[page.index("<body") :]
    body = re.sub(r"<script\b.*?</script>|<(img|link)\b[^>]*>|<!--.*?-->", "", body, flags=re.S)
    return _HEAD + re.sub(r'\shref="[^"#][^"]*"', "", body)


def index(pages: Iterable[str]) -> str:
    """The HTML page that links to the Data Docs pages with these file names."""
    links = (f'<li><a href="{quote(page)}">{html.escape(page)}</a></li>' for page in pages)
    return f"{_HEAD}<body><h1>Data Docs</h1><ul>{''.join(links)}</ul></body></html>"


@cache
def _view() -> Any:
    """One for all pages, since each compiles the templates anew."""
    return DefaultJinjaPageView()


def _escaped(value: Any) -> Any:
    if hasattr(value, "items"):
        return {key: _escaped(each) for key, each in value.items()}
    if isinstance(value, list | tuple | set):
        return [_escaped(each) for each in value]
    if isinstance(value, np.generic):  # which the renderer cannot format
        value = value.item()
    return html.escape(value) if isinstance(value, str) else value
