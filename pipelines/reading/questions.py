"""What ingest asks when a file could be read in several ways, and the TOML that may answer it."""

import json
from collections.abc import Iterable

from pipelines.errors import UserError
from pipelines.store.ledger import Doubt, Guesses


class Question(UserError):
    """A refusal that settings can mend.

    Args:
        guesses: Our best guess at those settings, by dotted key.
        options: Settings that may be needed, and that we have no grounds to choose.
    """

    def __init__(
        self, message: str, guesses: Guesses | None = None, options: Guesses | None = None
    ) -> None:
        super().__init__(message)
        self.doubt = Doubt(text=message, guesses=guesses or {}, options=options or {})


def in_words(doubts: list[Doubt]) -> str:
    """One message for all doubts about a file. It ends with their guesses as TOML."""
    texts = [doubt.text for doubt in doubts]
    if len(texts) > 1:
        texts = [f"There are {len(texts)} things to settle.", *(f"- {text}" for text in texts)]
    guesses = {key: value for doubt in doubts for key, value in doubt.guesses.items()}
    options = {key: value for doubt in doubts for key, value in doubt.options.items()}
    if guesses:
        texts.append(
            "Our best guesses follow. Check them, save them as nextpoi.toml or add them to your "
            "settings, and run again with --config nextpoi.toml. In Airflow's form, paste them "
            "into Other settings."
        )
        texts.append(as_toml(guesses, options))
    return "\n".join(texts)


def without_repeats(doubts: Iterable[Doubt]) -> list[Doubt]:
    """The first doubt about each group of settings, of several files' doubts."""
    first: dict[frozenset[str], Doubt] = {}
    for doubt in doubts:
        first.setdefault(frozenset([*doubt.guesses, *doubt.options]), doubt)
    return list(first.values())


def as_toml(guesses: Guesses, options: Guesses) -> str:
    """Settings as TOML, with the options commented out.

    >>> print(as_toml({"ingest.columns.user_id": 'a "b"'}, {"ingest.day_first": True}))
    <BLANKLINE>
    [ingest]
    # day_first = true
    <BLANKLINE>
    [ingest.columns]
    user_id = "a \\"b\\""
    """
    tables: dict[str, list[str]] = {}
    for key, value in (options | guesses).items():
        table, _, name = key.rpartition(".")
        # JSON's escapes are TOML's too, but TOML also wants the character DEL escaped.
        written = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        comment = "" if key in guesses else "# "
        tables.setdefault(table, []).append(f"{comment}{name} = {written}")
    return "\n".join("\n".join([f"\n[{table}]", *tables[table]]) for table in sorted(tables))
