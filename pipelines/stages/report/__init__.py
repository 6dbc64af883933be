"""The report stage: the scorecard, and self-contained pages in which all data is escaped."""

import re
from typing import Any

from jinja2 import Environment, PackageLoader
from markupsafe import Markup, escape

from expectations.wording import counted, duration
from pipelines.config.tables import GATED, MEASURES
from pipelines.reading.description import how_it_was_read
from pipelines.reading.side_files import id_line


def _with_code(message: str) -> Markup:
    """A message as HTML, with its `names` set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))


_TEMPLATES = Environment(
    loader=PackageLoader("pipelines.stages.report"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(gated=GATED, measures=MEASURES)
_TEMPLATES.filters.update(counted=counted, duration=duration)
_TEMPLATES.filters["id_line"] = id_line
_TEMPLATES.filters["with_code"] = _with_code
_TEMPLATES.filters["how_it_was_read"] = how_it_was_read
_TEMPLATES.filters["count"] = lambda value: f"{value:,}"
_TEMPLATES.filters["figure"] = lambda value: (
    f"{value:.3f}" if isinstance(value, int | float) else "–"
)
_TEMPLATES.filters["percent"] = lambda value: "–" if value is None else f"{value:.0%}"


def render(template: str, **values: Any) -> bytes:
    """Fill the named Jinja template with `values`, and return the page as UTF-8."""
    return _TEMPLATES.get_template(template).render(**values).encode(errors="replace")
