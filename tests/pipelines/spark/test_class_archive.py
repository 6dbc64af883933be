import subprocess

import pytest

from pipelines.spark import jvm
from pipelines.spark.jvm import ClassArchive

JAVA = 'openjdk version "17" (mixed mode, sharing)'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(jvm, "FOLDER", tmp_path)
    for name in jvm.OWN_CLASS_PATH:
        monkeypatch.delenv(name, raising=False)


def test_only_a_finished_archive_is_used_and_it_replaces_older_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(jvm, "KEPT", 1)
    for java in (JAVA.replace("17", "16"), JAVA):
        archive = ClassArchive(java)
        archive.draft.write_text("whole")
        assert "ArchiveClassesAtExit" in ClassArchive(java).java_options()
        archive.keep()
    assert f"SharedArchiveFile={archive.path}" in ClassArchive(JAVA).java_options()
    assert list(tmp_path.iterdir()) == [archive.path]


def test_a_missing_folder_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr(jvm, "FOLDER", tmp_path / "java")
    assert "ArchiveClassesAtExit" in ClassArchive(JAVA).java_options()


def test_java_starts_quietly_with_a_ruined_archive():
    archive = ClassArchive(JAVA)
    archive.path.write_text("ruined")
    options = [option.strip('"') for option in archive.java_options().split(" ", 1)]
    assert subprocess.check_output(["java", *options, "-version"], stderr=subprocess.DEVNULL) == b""


def test_it_is_done_without_where_java_cannot_make_it(monkeypatch):
    assert ClassArchive(JAVA.replace(", sharing", "")).java_options() == ""
    monkeypatch.setenv("HADOOP_CONF_DIR", "conf")
    assert ClassArchive(JAVA).java_options() == ""
