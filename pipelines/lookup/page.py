"""Adding the search box and the map to a stored recommendations page, which has no scripts."""

import re
import secrets
from html import escape
from importlib import resources
from urllib.parse import urlsplit

from pipelines.config.settings import AirflowSettings

_OWN_POLICY = re.compile(r'<meta http-equiv="Content-Security-Policy"[^>]*>')
_SAMPLES = re.compile(r'<section id="samples">.*</section>', re.S)


def with_lookup(page: str, policy: str, settings: AirflowSettings) -> tuple[str, str]:
    """The page with the lookup in place of its sample users, and the policy that lets it work.

    Args:
        policy: The page's Content-Security-Policy, ending with its `img-src`. It gains the two
            scripts, requests to this server, and images from the tile server if there is one.
    """
    own = resources.files("pipelines.lookup")
    leaflet = resources.files("xstatic.pkg.leaflet")
    nonce = secrets.token_urlsafe()
    tiles = settings.map_tiles or ""
    styles = [leaflet / "data/leaflet.css", own / "lookup.css"]
    scripts = [leaflet / "data/leaflet.js", own / "lookup.js"]
    section = (own / "lookup.html").read_text("utf-8")
    parts = [
        *(f"<style>{file.read_text('utf-8')}</style>" for file in styles),
        section.format(tiles=escape(tiles), credit=escape(settings.map_credit or "")),
        *(f'<script nonce="{nonce}">{file.read_text("utf-8")}\n</script>' for file in scripts),
    ]
    before, heading, after = _SAMPLES.sub("", _OWN_POLICY.sub("", page)).partition("<h2>")
    if tiles:
        address = urlsplit(tiles)
        policy += f" {address.scheme}://{address.netloc.replace('{s}', '*')}"
    policy += f"; script-src 'nonce-{nonce}'; connect-src 'self'"
    return before + "\n".join(parts) + heading + after, policy
