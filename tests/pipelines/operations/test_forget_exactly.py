"""`forget` removes the people who are named, and nobody and nothing else."""

import json

import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipelines.cli import main
from pipelines.errors import UserError
from pipelines.operations.forget.erase import forget
from pipelines.operations.forget.runs import without_users
from pipelines.runner import run_stage
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Run, Store
from pipelines.store.ledger import list_dumps, withdraw
from tests.made import HEADER, START, settings_for
from tests.traces import files_with

AS_WRITTEN = {"ingest.ids_as_written": True}


class Site:
    """A store in which only ingest has run."""

    def __init__(self, folder):
        self.folder, self.store = folder, Store.open(settings_for(folder))

    def settings(self, changes=None):
        usual = {"retention.forget_wait_seconds": 0, "ingest.max_bad_share": 0.9}
        return settings_for(self.folder, usual | (changes or {}))

    def ingest(self, users, name="dump.csv", lines=(), changes=None):
        rows = [f"{user},{n},{START + n},40.7,-74" for user in users for n in range(10, 20)]
        path = self.folder / "landing" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(HEADER + "\n".join([*rows, *lines]) + "\n")
        return run_stage("ingest", self.settings(changes), Run.open(self.settings()))

    def forget(self, *users, changes=None, **options):
        return forget(self.settings(changes), list(users), **options)

    def column(self, name, part="checkins"):
        files = (self.folder / "store/raw" / part).glob("*.parquet")
        return {value for file in files for value in pq.read_table(file)[name].to_pylist()}

    def contents(self):
        files = [path for path in self.store.root.path.rglob("*") if path.is_file()]
        return {path: path.read_bytes() for path in files if "erasures.json" not in path.name}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize(("gone", "left"), [("7.0", "7"), ("7", "7.0")])
@pytest.mark.parametrize("from_file", [False, True])
def test_ids_as_written_are_erased_as_written(site, gone, left, from_file):
    bad = [f"{user},p,never,1,1" for user in (gone, left)] + [f'{left},"unclosed']
    site.ingest(["7", "7.0"], lines=bad, changes=AS_WRITTEN)
    (site.folder / "ids").write_text(gone)
    for _ in range(2):
        if from_file:
            site.forget(file=str(site.folder / "ids"), changes=AS_WRITTEN)
        else:
            site.forget(gone, changes=AS_WRITTEN)
        assert site.column("user_id") == {left}
        assert site.column("text", "rejected") == set(bad[1:])
    later = site.ingest(["7.0", "7"], "later.csv", bad, AS_WRITTEN)
    assert (later["accepted"], later["rejected"]) == (10, 2)


@pytest.mark.parametrize(
    ("stored", "changes", "named", "shown"),
    [
        (["7", "7.0"], AS_WRITTEN, "7.0", "'7.0' was named, and the store has '7'"),
        (["7", "7.0"], AS_WRITTEN, "7", "'7' was named, and the store has '7.0'"),
        (["7"], AS_WRITTEN, "7.0", "the store has '7'"),
        (["7", "7.5"], None, "7.0", "the store has '7'"),
    ],
)
def test_a_spelling_that_could_be_another_person_is_refused(site, stored, changes, named, shown):
    site.ingest(stored, changes=changes)
    before = site.contents()
    for dry_run in (True, False):
        with pytest.raises(UserError, match=shown):
            site.forget(named, dry_run=dry_run)
    assert (site.contents(), Erasures.read(site.store.root).hashes) == (before, frozenset())
    site.forget("7", "7.0")
    assert site.column("user_id") <= {"7.5"}


def test_where_ingest_has_made_one_id_of_both_spellings_either_names_it(site):
    site.ingest(["7.0", "8"])
    assert site.forget("7.0")["found"] == 1
    site.ingest(["7", "7.0"], "later.csv")
    assert site.column("user_id") == {"8"}


def test_a_rejected_row_goes_with_its_own_user(site):
    others = ["5,12,never,1,1", "5,12", "5,12,a comma,too many,1,1", "6,12,never,1,1"]
    theirs = ["12,5,never,1,1", "12,5", "12,5,a comma,too many,1,1"]
    # Nobody can tell whose these are, so they go with anyone whom they name.
    unread = ["junk,12,5,never,1,1", f"5,3,{START},1,1,12,3,{START},1,1", ",12,never,1,1"]
    site.ingest(["5", "12"], lines=[*others, *theirs, *unread])
    assert site.forget("12")["removed"]["rejected rows"] == len(theirs + unread)
    assert site.column("text", "rejected") == set(others)
    assert site.column("user_id", "rejected") == {"5", "6"}
    (dump,) = list_dumps(site.store)
    examples = {row["text"] for rows in dump.examples.values() for row in rows}
    assert examples == set(others)
    assert site.ingest(["5"], "again.csv", [*others, *theirs, *unread])["rejected"] == len(others)


@pytest.mark.parametrize("name", ["2012.csv", "year=2012/may.csv"])
def test_a_shared_file_that_is_named_like_an_id_keeps_its_name_and_its_rows(site, name):
    site.ingest(["2012", "5"], name, ["5,p,never,1,1", "garbled"])
    site.forget("2012")
    later = site.ingest(["2012", "6"], f"later/{name}", ["garbled too"])
    assert site.column("text", "rejected") == {"5,p,never,1,1", "garbled", "garbled too"}
    names = {dump.file for dump in list_dumps(site.store)} | site.column("file")
    assert all(each.endswith(name) for each in [*names, *later["passed_over"]])
    assert withdraw(site.store, f"later/{name}").accepted == 10


@pytest.mark.parametrize("name", ["zz-gone.csv", "user_id=zz-gone/may.csv"])
def test_a_users_own_file_loses_its_name_and_all_its_rows(site, name):
    site.ingest(["stays"])
    site.ingest(["zz-gone"], name, ["their secret"])
    site.forget("zz-gone")
    site.ingest(["zz-gone"], name, ["their secret", "and another"])
    assert files_with(["zz-gone", "their secret"], site.store.root.path) == []


def test_an_id_that_is_nowhere_is_kept_out_and_nothing_else_changes(site, capsys):
    site.ingest(["5"])
    (site.store.checkpoints / "a/split.pt").write_bytes(b"weights")
    before = site.contents()
    for _ in range(2):
        assert main(["forget", "zz-typo", f"--store={site.store.root}"]) == 0
        printed = capsys.readouterr().out
        assert printed.startswith("NOBODY WAS FOUND.") and printed.endswith("NOBODY WAS FOUND.\n")
        assert "The models stay in use" in printed and "zz-typo" not in printed
        assert (site.contents(), Erasures.read(site.store.root).requests) == (before, 0)
    assert site.ingest(["zz-typo"], "later.csv")["read"] == 0

    receipt = site.forget("typo", "5", "zz-typo")
    assert (receipt["found"], receipt["not_found"]) == (1, [1, 3])
    assert "no check-in has id number 1, 3." in receipt["warnings"][0]
    assert (Erasures.read(site.store.root).requests, receipt["removed"]["checkpoints"]) == (1, 1)


def test_a_user_with_only_a_rejected_row_loses_it_and_retires_no_model(site):
    site.ingest(["5"], lines=["zz-gone,p,never,1,1"])
    assert site.forget("zz-gone")["removed"]["rejected rows"] == 1
    assert files_with(["zz-gone"], site.store.root.path) == []
    assert Erasures.read(site.store.root).requests == 0


def test_a_user_whose_raw_rows_are_gone_is_still_found_in_the_runs(night, tmp_path):
    withdraw(night.store, "city.csv")
    assert Site(tmp_path).forget("user-00007")["found"] == 1
    assert Erasures.read(night.store.root).requests == 1
    assert files_with(["user-00007"], night.store.root.path) == []


@pytest.mark.stack
def test_data_docs_lose_an_id_only_where_it_is_a_users():
    from expectations.suites import load_suites, run_suite

    checks = [
        {"type": "expect_column_values_to_match_regex", "column": "user_id", "regex": "^u"},
        {
            "type": "expect_column_most_common_value_to_be_in_set",
            "column": "user_id",
            "value_set": [""],
        },
        {"type": "expect_compound_columns_to_be_unique", "column_list": ["user_id", "poi_id"]},
        {
            "type": "expect_column_unique_value_count_to_be_between",
            "column": "user_id",
            "min_value": 0,
        },
        {"type": "expect_column_values_to_match_regex", "column": "poi_id", "regex": "^p"},
    ]
    own = {"raw": [{"name": json.dumps(check), **check} for check in checks]}
    suite = load_suites(own, {"min_user_checkins": 1, "min_poi_checkins": 1, "k": 1})["raw"]
    rows = pd.DataFrame({"user_id": [*"00055", "<b>"], "poi_id": [*"44400", "0"]})
    page = run_suite("raw", suite[-len(checks) :], rows)[1]

    def erased(*users):
        return without_users(page, Erasures().adding(users)).count("[erased]")

    # Each is a sampled value and a sampled row. User 0 is also the most common value.
    assert (erased("0"), erased("5"), erased("<b>")) == (3, 2, 1)
    assert erased("1", "2", "3", "4", "6", "raw") == 0
