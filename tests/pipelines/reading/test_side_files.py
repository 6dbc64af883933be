"""Lists of ids, files of pairs, and the names of places."""

import gzip
import zipfile

import pandas as pd
import pytest

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.reading.checkins import CheckinReader
from pipelines.reading.side_files import read_ids, read_pairs
from tests.made import START


def friends(folder, content):
    (folder / "file").write_bytes(content)
    table = read_pairs(str(folder / "file"), ("user_id", "friend_id"), "friends", IngestSettings())
    return [tuple(row.values()) for row in table.to_pylist()]


@pytest.mark.parametrize(
    "content",
    [
        b"ann\tbob\nbob\tcy\n",
        b"user1,user2\r\nann,bob\r\nbob,cy",
        b"Our friends,\nuser_id,friend_id\nann,bob\nbob,cy\n",
        b"since;friend_id;user_id\n2020;bob;ann\n2021;cy;bob\n",
        gzip.compress(b'{"user": "ann", "friend": "bob"}\n{"user": "bob", "friend": "cy"}\n'),
        "source target\nann bob\nbob cy\n".encode("utf-16"),
    ],
)
def test_pairs_are_read_in_any_format(tmp_path, content):
    assert friends(tmp_path, content) == [("ann", "bob"), ("bob", "cy")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"1,2,3\n4,5,6\n", "Give two columns"), (b"1,2\n3,\n5,6\n", "Line 2: it has no friend_id")],
)
def test_doubtful_pairs_are_refused(tmp_path, content, cause):
    with pytest.raises(UserError, match=cause):
        friends(tmp_path, content)


@pytest.mark.parametrize(
    "write",
    [
        lambda rows, path: rows.to_parquet(path),
        lambda rows, path: rows.to_json(path, orient="records", lines=True),
        lambda rows, path: rows.to_csv(path, compression="gzip"),
        lambda rows, path: path.write_bytes(gzip.compress(b"007\nann lee\n101.0")),
    ],
)
def test_a_list_is_read_in_any_format(tmp_path, write):
    write(pd.DataFrame({"why": "asked", "user_id": ["007", "ann lee", "101.0"]}), tmp_path / "ids")
    assert read_ids(locate(tmp_path / "ids"), "user_id", "x") == ["007", "ann lee", "101.0"]


@pytest.mark.parametrize(
    "content",
    [
        'user_id,note\nann,"asked\nby phone"\nbob,mail\n',
        'user_id,note\nann,"asked\n"\nbob,mail',
        'user_id,"asked\nby"\nann,phone\nbob,mail\n',
        'Opt-outs\n\nnote,user_id\n"late" at night,"ann" \n"",""\n5" screen,bob\n',
        '"ann\nbob\n',
    ],
)
def test_quotes_and_notes_of_several_lines_hide_no_id(tmp_path, content):
    (tmp_path / "ids").write_text(content)
    assert read_ids(locate(tmp_path / "ids"), "user_id", "x") == ["ann", "bob"]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ('ann,"asked\nbob,mail\n', "Line 3: unclosed quote"),
        ('ann,"asked\nbob,mail\ncy,"phoned\n', "Line 3: unclosed quote"),
        ('ann,asked\n\n"bob,mail', "Line 5: unclosed quote"),
        ('ann,"asked\n' + "bob,mail\n" * 20_000, "Line 3: unclosed quote"),
        ('"ann\nbob",mail\n', "Line 3: the id has a line break"),
    ],
    ids=["one quote", "two quotes", "in the last row", "in a long file", "around two ids"],
)
def test_a_quote_that_would_hide_ids_is_refused(tmp_path, rows, cause):
    (tmp_path / "ids").write_text("Opt-outs\nuser_id,note\n" + rows)
    with pytest.raises(UserError, match=cause):
        read_ids(locate(tmp_path / "ids"), "user_id", "x")


def test_a_list_whose_ids_cannot_be_found_is_refused(tmp_path):
    pd.DataFrame({"who": ["ann"]}).to_parquet(tmp_path / "unnamed")
    with zipfile.ZipFile(tmp_path / "packed", "w") as archive:
        archive.writestr("README.txt", "ann")
    for name, cause in {"unnamed": "Name its column of ids user_id", "packed": "no file"}.items():
        with pytest.raises(UserError, match=cause):
            read_ids(locate(tmp_path / name), "user_id", "x")


@pytest.mark.parametrize(
    ("column", "value", "is_read"),
    [
        ("venue_name", "Bar {place}", True),
        ("name", "Bar {place}", True),
        ("name", "Person {user}", False),
        ("name", "Remark {row}", False),
        ("user_name", "Bar {place}", False),
    ],
)
def test_a_name_is_read_only_if_it_is_the_places(tmp_path, column, value, is_read):
    texts = [value.format(user=n % 7, place=n % 11, row=n) for n in range(60)]
    rows = [f"u{n % 7},p{n % 11},{START + n},40.7,-74.1,{text}\n" for n, text in enumerate(texts)]
    (tmp_path / "dump").write_text(f"user_id,poi_id,timestamp,lat,lon,{column}\n" + "".join(rows))
    (read,) = CheckinReader(tmp_path / "dump", IngestSettings())
    assert read.values["name"].to_pylist() == (texts if is_read else [None] * 60)
