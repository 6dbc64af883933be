"""`nextpoi forget`. Every step looks for what is left, so it can be killed and run again."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import partial

from pipelines.config.settings import Settings
from pipelines.errors import LeaseLost, ServiceError, UserError, explain, is_final
from pipelines.io import locate
from pipelines.io.locations import Location
from pipelines.operations.forget import Receipt
from pipelines.operations.forget.backtests import (
    about_folders_elsewhere,
    delete_marked_backtests,
    folders_here,
    mark_backtests,
)
from pipelines.operations.forget.published import erase_destination, followed_by_catalog
from pipelines.operations.forget.raw import (
    erase_raw,
    found_below,
    sparing_shared_files,
    spellings_of,
    with_checkins,
)
from pipelines.operations.forget.runs import erase_run
from pipelines.reading.side_files import read_ids
from pipelines.store.erasures import Erasures, destinations, record_erasures
from pipelines.store.exclusions import erase_from_lists
from pipelines.store.formats import now
from pipelines.store.layout import Run, Store
from pipelines.store.leases import lease
from pipelines.store.ledger import naming_damaged_files

OUT_OF_REACH = [
    "The files in the landing folder, and your own files of users. Delete them there.",
    "Backups and snapshots of the store, of the tables and of MLflow.",
    "Earlier versions of objects, if the S3 bucket keeps versions.",
    "Copies that consumers have made of the tables.",
    "Airflow's logs, and ids that were typed into a DAG's form, which its Audit Log keeps.",
    "Other stores.",
]
_RETIRED = "No present model will serve again. The next run trains anew, and deletes them."
_KEPT = "The models stay in use, since no check-in of these ids is in the store."
_COUNTED = [
    "published rows",
    "published nights changed",
    "raw rows",
    "rejected rows",
    "records of dumps changed",
    "prepared rows",
    "checkpoints",
    "data sets of the study",
    "backtests",
]
_MOST_POSITIONS = 20


def forget(
    settings: Settings, user_ids: list[str], file: str | None = None, dry_run: bool = False
) -> Receipt:
    """Erase users from the store and the published tables, and keep them out for good.

    It waits for running stages to end, and new ones wait for it. An id that is nowhere in the store
    is kept out from now on, and nothing else changes.

    Args:
        file: A file with the ids of further users.

    Raises:
        UserError: If no user is named, an id could mean two people, there is no store, or the
            tables are in an Iceberg catalog that the settings do not name.
        ServiceError: If a step has failed. The message says what is left. It is a UserError if no
            retry can help.
    """
    listed = read_ids(locate(file), "user_id", "--file") if file else []
    named = list(dict.fromkeys(each.strip() for each in [*user_ids, *listed] if each.strip()))
    if not named:
        raise UserError("Name the users to forget, or give a file of their ids with --file.")
    store = Store.existing(settings)
    followed_by_catalog(settings, store)  # Its refusal must come before any change.
    try:
        with nullcontext() if dry_run else lease(store.root, "forget"):
            spellings = spellings_of(store, named, settings.ingest.ids_as_written)
            wanted = {each for ids in spellings.values() for each in ids}
            present = with_checkins(store, wanted)
            if not settings.ingest.ids_as_written:
                _refuse_lists(store, named, present)
            removed = _carry_out(settings, store, wanted, present, dry_run)
    except (UserError, ServiceError):
        with suppress(OSError, UserError, ServiceError):  # It must not hide what is left.
            delete_marked_backtests(settings, dry_run)
        raise
    delete_marked_backtests(settings, dry_run)
    not_found = [at for at, each in enumerate(named, 1) if not spellings[each] & present]
    warnings = [_about_missing(not_found, len(named))] if not_found else []
    return {
        "at": now(),
        "dry_run": dry_run,
        "users": len(named),
        "found": len(named) - len(not_found),
        "not_found": not_found,
        "warnings": warnings + about_folders_elsewhere(store.root),
        "removed": {what: removed[what] for what in _COUNTED},
        "models": _RETIRED if present else _KEPT,
        "out_of_reach": OUT_OF_REACH,
    }


def _refuse_lists(store: Store, named: list[str], present: set[str]) -> None:
    """`647, 233` is taken for two ids if the store lacks it, and has one of the two."""
    parts = {at: set(re.split(r"[,;\s]+", e)) for at, e in enumerate(named, 1) if e not in present}
    parts = {at: ids - {""} for at, ids in parts.items() if len(ids) > 1}
    known = with_checkins(store, set().union(*parts.values())) if parts else set()
    for at in (at for at, ids in parts.items() if ids & known):
        raise UserError(
            f"In the order given, id number {at} is nobody's, but a part of it is a user's id. "
            "Nothing was changed. Give each id by itself, without commas: in the form, one to a "
            "line. If it is one id, add --set ingest.ids_as_written=true."
        )


def _about_missing(positions: list[int], named: int) -> str:
    if len(positions) == named:
        found = "NOBODY WAS FOUND. No check-in in this store has any of the ids."
    else:
        shown = ", ".join(map(str, positions[:_MOST_POSITIONS]))
        more = " and more" if len(positions) > _MOST_POSITIONS else ""
        found = f"NOT ALL WERE FOUND. In the order given, no check-in has id number {shown}{more}."
    return (
        f"{found} Unless they were erased before, check their spelling and the store: a person "
        "whose id is mistyped is not erased. An id that is not found is kept out from then on."
    )


def _carry_out(
    settings: Settings, store: Store, user_ids: set[str], present: set[str], dry_run: bool
) -> Counter[str]:
    """Record the request, and erase what there is. `present` are the ids that have check-ins."""
    before = Erasures.read(store.root, settings.ingest.ids_as_written)
    had_checkins = any(each not in before for each in present)
    erasures = sparing_shared_files(store, before.adding(user_ids))
    may_be_elsewhere = about_folders_elsewhere(store.root) or any(
        each.is_out_of_reach for each in destinations(store)
    )
    has_work = bool(present or before.is_unfinished or may_be_elsewhere) or _has_traces(
        settings, store, erasures, user_ids
    )
    if not dry_run:
        record_erasures(store.root, sorted(user_ids), had_checkins, is_unfinished=has_work)
        for root in (store.root, *_folders(store.root / "study")):
            erase_from_lists(root, erasures)
    if not has_work:
        return Counter()
    removed = _erase(settings, store, erasures, dry_run)
    if not dry_run:
        record_erasures(store.root, [], is_unfinished=False)
    return removed


def _has_traces(settings: Settings, store: Store, erasures: Erasures, user_ids: set[str]) -> bool:
    """Whether users without check-ins are in a rejected row, a dump's record or an experiment."""
    experiments = store.root / "study", *folders_here(settings)
    in_raw = erase_raw(store, erasures, dry_run=True)[0].total()
    return bool(in_raw) or any(found_below(root, user_ids) for root in experiments)


def _erase(settings: Settings, store: Store, erasures: Erasures, dry_run: bool) -> Counter[str]:
    """Take every step, even after one has failed. Then raise an error that says what is left."""
    # The tables come first, since they are what others read.
    steps: dict[str, Callable[[], Mapping[str, int]]] = {
        f"the tables in {each.root}": partial(
            erase_destination, settings, store, each, erasures, dry_run
        )
        for each in destinations(store)
    }
    steps |= {
        "the raw rows": lambda: erase_raw(store, erasures, dry_run)[0],
        "the checkpoints": lambda: {"checkpoints": _delete_checkpoints(store, dry_run)},
        "the study": lambda: {"data sets of the study": _delete_studies(store, erasures, dry_run)},
        "the backtests": lambda: {"backtests": mark_backtests(settings, dry_run)},
    }
    for folder in _folders(store.runs):
        run = Run(store, folder.name)
        steps[f"run {run.id}"] = partial(erase_run, run, erasures, dry_run)
    removed = Counter[str]()
    left = dict[str, Exception]()
    for what, step in steps.items():
        try:
            with naming_damaged_files(store):
                removed.update(step())
        except LeaseLost:
            raise
        except Exception as error:
            left[what] = error
    if not dry_run and (elsewhere := about_folders_elsewhere(store.root)):
        left["backtests on other machines"] = UserError(" ".join(elsewhere))
    if left:
        raise _unfinished(left)
    return removed


def _unfinished(left: dict[str, Exception]) -> Exception:
    lines = [f"- {what}: {explain(error)}" for what, error in left.items()]
    message = "\n".join(
        [
            "THE ERASURE HAS NOT FINISHED. The users may still be in these:",
            *lines,
            "Every other step is done. Mend the cause, and run the same command again.",
        ]
    )
    return UserError(message) if all(map(is_final, left.values())) else ServiceError(message)


def _delete_checkpoints(store: Store, dry_run: bool) -> int:
    return _delete([store.checkpoints / entry.path for entry in store.checkpoints.files()], dry_run)


def _delete_studies(store: Store, erasures: Erasures, dry_run: bool) -> int:
    studies = [Store(root, "", root / "recommendations") for root in _folders(store.root / "study")]
    theirs = [each.root for each in studies if _has_their_rows(each, erasures)]
    for root in theirs:  # The raw rows go last, since they tell a second try what to delete.
        _delete([folder for folder in _folders(root) if folder.name != "raw"], dry_run)
    return _delete(theirs, dry_run)


def _has_their_rows(store: Store, erasures: Erasures) -> bool:
    return erase_raw(store, sparing_shared_files(store, erasures), dry_run=True)[0].total() > 0


def _folders(root: Location) -> list[Location]:
    names = {entry.path.partition("/")[0] for entry in root.files() if "/" in entry.path}
    return [root / name for name in sorted(names)]


def _delete(locations: list[Location], dry_run: bool) -> int:
    for location in [] if dry_run else locations:
        location.delete()
    return len(locations)
