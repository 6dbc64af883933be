"""Bad rows, refused dumps, and a landing folder over several nights."""

import csv
import gzip
import io
import json
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipelines.cli import main
from pipelines.errors import UserError
from pipelines.io.locations import locate
from pipelines.reading.sources import find_sources
from pipelines.store import ledger
from tests.made import HEADER, START


def lines(count, spot="40.7,-74.0", first=0):
    return "".join(f"u{n % 7},p{n % 5},{START + n},{spot}\n" for n in range(first, first + count))


def test_a_few_bad_rows_are_rejected_with_line_text_and_reason(landing):
    landing.ingest(HEADER + lines(1, "999,-74.0") + lines(50) + "u1,,1333476009,1,2\nu1,p1,13334")
    rejected = landing.frame("rejected").sort_values("line")
    assert len(landing.frame()) == 50
    assert rejected["line"].tolist() == [2, 53, 54]
    assert rejected["text"].iloc[-1] == "u1,p1,13334"
    assert "latitude" in rejected["reason"].iloc[0]


@pytest.mark.parametrize(
    ("dump", "words"),
    [
        (HEADER, "header and no rows"),
        (HEADER + lines(30, "999,-74.0"), "30 of its 30 rows are bad.*latitude"),
        (HEADER + lines(30, ",-74.0"), "latitude"),
        (HEADER + lines(30, "139.7,35.6"), "swapped.*ingest.columns.latitude=longitude"),
        (gzip.compress((HEADER + lines(3000)).encode())[:-200], "refused"),
        (HEADER + lines(3) + "x" * 20_000_000, "line"),
        (
            ",".join(["user_id"] + [f"c{n}" for n in range(3000)]) + "\n" + "1," * 3000 + "1\n",
            "columns",
        ),
    ],
    ids=["header only", "latitude 999", "no latitudes", "swapped", "cut gzip", "long line", "wide"],
)
def test_a_bad_dump_is_refused_whole_and_does_not_hold_up_the_next(landing, dump, words):
    with pytest.raises(UserError, match=words):
        landing.ingest(dump)
    assert landing.frame().empty
    landing.put(HEADER + lines(10), "good.csv")
    landing.ingest()
    assert len(landing.frame()) == 10


def test_a_dump_that_unpacks_too_far_is_refused(landing):
    with pytest.raises(UserError, match="max_unpacked_gb"):
        landing.ingest(
            gzip.compress((HEADER + lines(9000)).encode()), ingest__max_unpacked_gb=0.0001
        )


def test_a_dump_is_known_by_its_content(landing):
    landing.ingest(HEADER + lines(10))
    landing.put(gzip.compress((HEADER + lines(10)).encode()), "again.gz")
    assert landing.ingest()["warnings"] == ["No new dump has arrived."]
    assert len(landing.frame()) == 10


def test_a_replaced_dump_adds_its_rows_and_the_old_one_can_be_withdrawn(landing):
    old = landing.ingest(HEADER + lines(10))["dumps"][0]["id"]
    assert f"withdraw {old}" in landing.ingest(HEADER + lines(10, first=5))["warnings"][0]
    assert len(set(landing.rows())) == 15
    landing.put(HEADER + lines(10), "old.csv")
    ledger.withdraw(landing.run.store, old)
    landing.ingest()
    assert len(landing.rows()) == 10
    ledger.readmit(landing.run.store, old)
    landing.ingest()
    assert len(set(landing.rows())) == 15


def test_what_is_no_dump_is_passed_over(landing):
    for name in (".DS_Store", "README.md", "may.csv.part", "_SUCCESS"):
        landing.put("not a dump", name)
    summary = landing.ingest(HEADER + lines(3))
    assert (summary["accepted"], len(summary["passed_over"])) == (3, 4)


def test_a_glob_takes_only_what_it_names(landing):
    landing.put(HEADER + lines(2), "b.txt")
    assert landing.ingest(HEADER + lines(3), input=f"{landing.folder}/*/*.csv")["accepted"] == 3


@pytest.mark.slow
def test_an_s3_prefix_is_read_past_a_thousand_objects(landing, bucket):
    for number in range(1001):
        (locate(bucket) / f"in/.{number}").replace(b"hidden", None)
    (locate(bucket) / "in/last.gz").write_bytes(gzip.compress((HEADER + lines(3)).encode()))
    assert len(find_sources([f"{bucket}/in/"], [])[1]) == 1001
    assert landing.ingest(input=f"{bucket}/in/")["accepted"] == 3


def test_the_command_prints_json_also_when_it_fails(landing, capsys):
    path = landing.put(HEADER + lines(5) + lines(5, "999,0"))
    assert (
        main(["ingest", "--input", str(path), "--store", f"{landing.folder}/store", "--json"]) == 1
    )
    printed = capsys.readouterr()
    assert [json.loads(printed.out)[key] for key in ("read", "accepted", "rejected")] == [10, 0, 10]
    assert "max_bad_share" in printed.err
    assert "Traceback" not in printed.err


IDS = st.text("aé1,;\"' =<東0", min_size=1, max_size=6).filter(lambda text: text == text.strip())
ROWS = st.tuples(IDS, IDS, st.integers(START, START + 10**7), st.sampled_from([1.5, -89.25, 999]))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(ROWS, max_size=25), st.sampled_from(",;\t"), st.sampled_from(["utf-8", "utf-16"]))
@pytest.mark.lengthy
def test_no_row_is_lost_or_doubled(new_landing, rows, separator, encoding):
    rows, landing, text = [("u", "p", START, 1.5), *rows], new_landing(), io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [HEADER.strip().split(","), *([*r, 2.5] for r in rows)]
    )
    summary = landing.ingest(text.getvalue().encode(encoding), ingest__max_bad_share=1)
    good = [
        (user, poi, f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}", north, 2.5)
        for user, poi, time, north in rows
        if north != 999
    ]
    assert landing.rows() == sorted(good)
    assert summary["read"] == len(rows) == len(good) + len(landing.frame("rejected"))
