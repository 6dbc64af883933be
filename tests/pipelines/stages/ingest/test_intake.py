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
from pipelines.io import locate
from pipelines.reading.sources import find_sources
from pipelines.store import ledger
from pipelines.store.lineage import dumps_read, has_lost_a_dump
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


def test_a_file_that_goes_on_adds_its_rows_and_the_old_one_can_be_withdrawn(landing):
    old = landing.ingest(HEADER + lines(10))["dumps"][0]["id"]
    assert landing.ingest(HEADER + lines(10, first=5))["warnings"] == []
    assert len(set(landing.rows())) == 15
    landing.put(HEADER + lines(10), "old.csv")
    ledger.withdraw(landing.run.store, old)
    landing.ingest()
    assert len(landing.rows()) == 10
    ledger.readmit(landing.run.store, old)
    landing.ingest()
    assert len(set(landing.rows())) == 15


@pytest.mark.parametrize(
    ("again", "rows", "left"),
    [
        (lines(100).replace("u3,", "u9,"), 100, 0),
        (lines(100, first=50).replace("u3,", "u9,"), 150, 7),
        (lines(100, "41.7,-74.0"), 100, 14),
        (lines(100, first=100) + f"late,p1,{START + 5},40.7,-74.0\n", 201, 29),
    ],
    ids=["corrected", "corrected in a rolling window", "moved", "going on, with a late row"],
)
def test_a_file_that_covers_its_period_again_replaces_those_rows(landing, again, rows, left):
    landing.ingest(HEADER + lines(100))
    read = dumps_read(ledger.list_dumps(landing.run.store))
    landing.ingest(HEADER + again)
    found = landing.frame()
    assert (len(found), (found["user_id"] == "u3").sum()) == (rows, left)
    assert has_lost_a_dump(read, ledger.list_dumps(landing.run.store)) == (rows < 201)
    assert landing.ingest()["warnings"] == ["No new dump has arrived."]


@pytest.mark.parametrize(
    "again",
    ["".join(sorted(lines(100).splitlines(True))[:60]), lines(100).replace("u", "x")],
    ids=["cut short", "all new ids"],
)
def test_one_that_may_be_either_is_refused_until_the_earlier_is_withdrawn(landing, again):
    old = landing.ingest(HEADER + lines(100))["dumps"][0]["id"]
    before = landing.rows()
    with pytest.raises(UserError, match=f"dump.csv was refused.*withdraw {old}"):
        landing.ingest(HEADER + again)
    assert landing.rows() == before
    ledger.withdraw(landing.run.store, old)
    assert landing.ingest()["accepted"] == len(landing.rows()) == again.count("\n")


@pytest.mark.parametrize(
    "nobody", ["-", "-1", "00000000-0000-0000-0000-000000000000", "guest", "0"]
)
@pytest.mark.parametrize("row", ["{},p1,{},40.7,-74.0\n", "u1,{},{},40.7,-74.0\n"])
def test_a_placeholder_id_on_a_fifth_of_the_rows_is_no_user_or_place(landing, nobody, row):
    rows = [f"u{n % 40},p{n % 50},{START + n},40.7,-74.0\n" for n in range(400)]
    rows += [row.format(nobody, START + n) for n in range(100)]
    with pytest.raises(UserError, match="ids_as_written"):
        landing.ingest(HEADER + "".join(rows))
    assert landing.ingest(ingest__ids_as_written=True)["accepted"] == 500


def test_a_table_format_that_has_removed_files_is_refused(landing):
    landing.put('{"add": {"path": "dump.csv"}}', f"_delta_log/{0:020}.json")
    assert landing.ingest(HEADER + lines(3))["accepted"] == 3
    landing.put('{"remove": {"path": "dump.csv"}}', f"_delta_log/{1:020}.json")
    with pytest.raises(UserError, match="landing is a Delta"):
        landing.ingest()


@pytest.mark.parametrize(
    ("value", "limit"),
    [("[" * 100_000 + "]" * 100_000, "500 levels"), ('"' + "x" * 11_000_000 + '"', "10 MB")],
    ids=["deep", "long"],
)
def test_json_beyond_a_limit_is_refused_with_that_limit(landing, value, limit):
    with pytest.raises(UserError, match=limit):
        landing.ingest('[{"user_id": 1, "poi_id": ' + value + "}]")


def test_a_numeric_id_is_one_user_in_json_lines_and_in_an_array(landing):
    row = '{"user_id": 1e3, "poi_id": 1, "timestamp": "2024-01-01 24:05:14Z", "lat": 1, "lon": 1}'
    landing.put(f"[{row}]", "array.json")
    landing.ingest(row)
    assert landing.rows() == [("1e3", "1", "2024-01-02 00:05:14", 1, 1)] * 2


NAMES = {
    "cp1250": "Náměstí Míru",
    "cp1251": "Парк Горького",
    "cp1252": "Estación Niños Héroes",
    "cp1254": "Kadıköy İskelesi",  # noqa: RUF001
    "cp932": "東京駅のカフェ",
    "utf-32-le": "Café",
    "utf-32": "Café",
    "utf-16-be": "東京",
}


@pytest.mark.parametrize("encoding", NAMES)
def test_a_name_is_read_in_any_usual_encoding_however_late_it_comes(landing, encoding):
    rows = lines(12_000).replace("\n", ",Bar\n") + f"u1,p9,{START},40.7,-74.0,{NAMES[encoding]}\n"
    landing.ingest(f"{HEADER[:-1]},poi_name\n{rows}".encode(encoding))
    assert set(landing.frame()["name"]) == {"Bar", NAMES[encoding]}


def test_one_broken_letter_in_utf_8_garbles_no_other_row(landing):
    rows = f"{HEADER[:-1]},poi_name\n" + lines(50).replace("\n", ",Café\n")
    landing.ingest(rows.encode().replace(b"\xa9\n", b"\n", 1))
    assert landing.frame()["name"].tolist() == ["Café"] * 49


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
