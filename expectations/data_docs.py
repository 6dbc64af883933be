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
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 0 auto; padding: 1.2rem }
table { border-collapse: collapse; width: 100%; margin-bottom: 1rem }
td, th { border-bottom: 1px solid #8884; padding: .3rem .6rem; text-align: left }
.badge { background: #8882; border-radius: 3px; padding: 0 .3em; font-family: monospace }
.fa-check-circle::before { content: "passed"; color: #2a9160; font-style: normal }
.fa-times::before, .fa-exclamation-triangle::before, .fa-times-circle::before {
  content: "failed"; color: #dc4a41; font-style: normal; font-weight: bold }
.navbar, .breadcrumb, .modal, footer, button, .col-lg-2, a[data-toggle] { display: none }
h5, h6 { font-size: 1rem; margin: 1rem 0 .2rem }
</style></head>"""
_WAY_BACK = '<p><a href="../quality.html">Data quality</a> · <a href="index.html">Data Docs</a></p>'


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
    opening, _, rest = re.sub(r'\shref="[^"#][^"]*"', "", body).partition(">")
    return f"{_HEAD}{opening}>{_WAY_BACK}{rest}"


def index(pages: Iterable[str], failed: list[tuple[str, str]]) -> str:
    """The page that links to those with these file names, the ones with a failed check first.

    Args:
        failed: The file name and the name of each check that failed.
    """
    rows = []
    for page in sorted(pages, key=lambda page: page not in dict(failed)):
        names = [html.escape(name) for where, name in failed if where == page]
        link = f'<a href="{quote(page)}">{html.escape(page.removesuffix(".html"))}</a>'
        mark = f'<i class="{"fa-times" if names else "fa-check-circle"}"></i>'
        rows.append(f"<tr><td>{link}</td><td>{mark}</td><td>{'<br>'.join(names)}</td></tr>")
    heading = "<tr><th>Page</th><th>Result</th><th>Checks that failed</th></tr>"
    table = f"<table>{heading}{''.join(rows)}</table>"
    return f"{_HEAD}<body>{_WAY_BACK}<h1>Data Docs</h1>{table}</body></html>"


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
