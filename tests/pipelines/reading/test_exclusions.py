"""A failed export, or a setting that is left out, brings nobody and nothing back."""

import pytest

from pipelines.cli import main
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.operations.forget.erase import forget
from pipelines.reading.side_files import read_exclusions
from pipelines.store.exclusions import (
    BOTS,
    CLOSED,
    COLUMNS,
    DISMISSED,
    OPTED_OUT,
    copy_exclusions,
    kept_file,
)
from pipelines.store.layout import Store
from tests.made import settings_for
from tests.traces import files_with

TEN = [f"id{n}" for n in range(100, 110)]


class Export:
    def __init__(self, folder, setting):
        self.folder, self.setting, self.file = folder, setting, folder / "list"
        self.settings = settings_for(folder, {setting: str(self.file)})
        self.store = Store.open(self.settings).root
        assert self.night(TEN) == TEN

    def write(self, ids):
        prefix = "ann," if self.setting.endswith("dismissed") else ""
        self.file.write_text(
            "\n".join([",".join(COLUMNS[self.setting]), *(prefix + i for i in ids)])
        )

    def night(self, ids=None, settings=None):
        if ids is not None:
            self.write(ids)
        found = read_exclusions(settings or self.settings, remember=True)
        self.warnings = found.warnings
        if "per_table" in self.setting:
            found = found.for_table(self.setting.split(".")[2])
        return sorted(
            [*found.opted_out, *found.bots, *found.closed_places, *found.dismissed.poi_id]
        )

    def command(self, *arguments):
        return main([*arguments, f"--store={self.store}", f"--set={self.setting}={self.file}"])


@pytest.mark.parametrize("setting", COLUMNS)
def test_a_failed_export_undoes_nothing(tmp_path, setting):
    export = Export(tmp_path, setting)
    for ids in ([], TEN[:9], TEN[5:], TEN[:0:-1]):
        assert export.night(ids) == TEN and setting in export.warnings[0]
    export.file.write_text("")
    assert export.night() == export.night(settings=settings_for(tmp_path)) == TEN
    export.file.write_text("<!DOCTYPE html>\n<html><h1>502 Bad Gateway</h1></html>")
    with pytest.raises(UserError, match="web page"):
        export.night()

    export.night([*TEN[:3], "id10"])  # cut within an id
    assert (export.night([*TEN, "id200"]), export.warnings) == ([*TEN, "id200"], [])
    copy_exclusions(export.store, locate(tmp_path / "other/store"))
    assert export.night(settings=settings_for(tmp_path / "other")) == [*TEN, "id200"]


@pytest.mark.parametrize("setting", [BOTS, CLOSED, DISMISSED])
def test_a_small_edit_counts_and_a_large_one_once_it_is_accepted(tmp_path, setting):
    export = Export(tmp_path, setting)
    assert (export.night(TEN[1:]), export.warnings) == (TEN[1:], [])
    assert export.night(TEN[1:3]) == TEN[1:]
    assert export.command("accept-list", setting) == 0
    assert (export.night(), export.warnings) == (TEN[1:3], [])


def test_only_opt_in_lets_someone_back(tmp_path, capsys):
    export = Export(tmp_path, OPTED_OUT)
    assert export.command("opt-in", TEN[0]) == 1 and "is still in" in capsys.readouterr().err
    assert export.night(TEN[2:]) == TEN
    assert export.command("opt-in", TEN[0], "typo") == 1 and export.night() == TEN
    assert export.command("opt-in", TEN[0]) == 0
    assert export.night() == TEN[1:]


def test_a_forgotten_user_leaves_the_stores_copy_and_cannot_opt_in(tmp_path, capsys):
    export = Export(tmp_path, OPTED_OUT)
    forget(export.settings, [TEN[0]])
    export.night()
    assert files_with([TEN[0]], export.store.path) == []
    assert export.command("opt-in", TEN[0]) == 1 and "forgotten" in capsys.readouterr().err


def test_a_damaged_copy_stops_the_night(tmp_path):
    export = Export(tmp_path, OPTED_OUT)
    kept_file(export.store, OPTED_OUT).write_bytes(b"PAR1")
    with pytest.raises(UserError, match=r"opted_out\.parquet is damaged"):
        export.night()
