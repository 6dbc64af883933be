"""Notify the operator when a run fails, or when the lists have become poor."""

import logging

from pipelines.config.settings import Settings
from pipelines.errors import redact

log = logging.getLogger(__name__)


def notify(
    settings: Settings, run_id: str, cause: str, report: str | None, news: str = "failed"
) -> None:
    """Send the cause of a problem, and the report's location, to each of `notify.urls`.

    A URL that cannot be reached is logged by its position in the list, since it holds a secret.

    Args:
        news: The end of the title, which begins "nextpoi run <id>".
    """
    if not settings.notify.urls:
        return
    import apprise

    logging.getLogger("apprise").setLevel(logging.CRITICAL)
    body = redact(f"{cause}\n\nReport: {report or 'none could be written'}")
    for number, url in enumerate(settings.notify.urls, 1):
        sender = apprise.Apprise()
        if not sender.add(url.get_secret_value()) or not sender.notify(
            body, f"nextpoi run {run_id} {news}", "failure", body_format="text"
        ):
            log.warning("Notifier %d of notify.urls could not be reached. Check its URL.", number)
