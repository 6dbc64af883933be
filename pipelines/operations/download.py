"""Fetch the public dumps from their publishers."""

from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

import requests
import urllib3
from tqdm import tqdm

from pipelines.errors import ServiceError, UserError, redact

_SNAP = (
    "E. Cho, S. A. Myers and J. Leskovec. Friendship and Mobility: User Movement in "
    "Location-Based Social Networks. KDD 2011."
)


@dataclass(frozen=True)
class PublicDump:
    url: str
    citation: str


DUMPS = {
    "gowalla": PublicDump("https://snap.stanford.edu/data/loc-gowalla_totalCheckins.txt.gz", _SNAP),
    "brightkite": PublicDump(
        "https://snap.stanford.edu/data/loc-brightkite_totalCheckins.txt.gz", _SNAP
    ),
    "foursquare": PublicDump(
        "http://www-public.tem-tsp.eu/~zhang_da/pub/dataset_tsmc2014.zip",
        "D. Yang, D. Zhang, V. W. Zheng and Z. Yu. Modeling User Activity Preference by Leveraging "
        "User Spatial Temporal Characteristics in LBSNs. IEEE Transactions on SMC: Systems, 2015.",
    ),
}


def download(name: str, folder: Path, url: str | None = None) -> Path:
    """Download a public dump into `folder`, unless it is there already, and return its path.

    The file gets its final name only when it is complete. An interrupted download is resumed.

    Args:
        name: A key of `DUMPS`.
        url: A mirror to use in place of the publisher's URL.

    Raises:
        UserError: If the server answers with an error or a web page.
        ServiceError: If the transfer breaks off.
    """
    target = folder / DUMPS[name].url.rpartition("/")[2]
    url = url or DUMPS[name].url
    if target.exists():
        return target
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".{target.name}.part"
    stamp = folder / f".{target.name}.stamp"
    try:
        if not _fetch(url, partial, stamp):
            stamp.unlink(missing_ok=True)
            _fetch(url, partial, stamp)
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        raise ServiceError(
            f"The download of {redact(url)} broke off ({type(error).__name__}). "
            "Run the command again to resume, or name a mirror with --url."
        ) from None
    partial.rename(target)
    stamp.unlink()
    return target


def _fetch(url: str, partial: Path, stamp: Path) -> bool:
    """Download the rest of the file `partial`. Return False if the server cannot resume it."""
    headers = {"Accept-Encoding": "identity"}
    have = 0
    if partial.exists() and stamp.exists() and stamp.read_text():
        have = partial.stat().st_size
        # If the file has changed since, the server sends all of it.
        headers |= {"Range": f"bytes={have}-", "If-Range": stamp.read_text()}
    with requests.get(url, headers=headers, stream=True, timeout=60) as reply:
        if reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and have:
            return False
        is_page = reply.headers.get("Content-Type", "").startswith("text/html")
        if not reply.ok or is_page:
            answer = "a web page" if reply.ok else f"{reply.status_code} {reply.reason}"
            raise UserError(f"{redact(url)} answered with {answer}. Name a mirror with --url.")
        if reply.status_code != HTTPStatus.PARTIAL_CONTENT:
            have = 0
        size = int(reply.headers.get("Content-Length", 0))
        with (
            partial.open("ab" if have else "wb") as file,
            tqdm(total=size and have + size, initial=have, unit="B", unit_scale=True) as bar,
        ):
            stamp.write_text(reply.headers.get("ETag") or reply.headers.get("Last-Modified", ""))
            for chunk in reply.raw.stream(1 << 16, decode_content=False):
                bar.update(file.write(chunk))
    return True
