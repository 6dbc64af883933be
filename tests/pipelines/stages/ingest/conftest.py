import tomllib

import pandas as pd
import pytest

from pipelines.config.loading import flatten
from pipelines.errors import UserError
from pipelines.runner import run_stage
from pipelines.store.layout import Run
from tests.made import settings_for


class Landing:
    """A landing folder and its store."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "landing").mkdir(parents=True)

    def put(self, content, name="dump.csv"):
        path = self.folder / "landing" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def ingest(self, content=None, **changes):
        if content is not None:
            self.put(content)
        settings = settings_for(self.folder, {k.replace("__", "."): v for k, v in changes.items()})
        self.run = Run.open(settings)
        summary = run_stage("ingest", settings, self.run)
        assert summary["read"] == summary["accepted"] + summary["rejected"]
        return summary

    def ingest_as_utc(self, content=None, **changes):
        """`ingest`, and the answer UTC if it asks for the zone, as it does of few rows."""
        try:
            return self.ingest(content, **changes)
        except UserError as refusal:
            if "its rows do not show whether they are UTC" not in str(refusal):
                raise
        return self.ingest(**changes, ingest__timezone="UTC")

    def guesses(self, content=None, **changes):
        """The settings in the TOML that a refusal ends with. Its whole text is kept as `said`."""
        with pytest.raises(UserError) as refusal:
            self.ingest(content, **changes)
        self.said = str(refusal.value)
        return dict(flatten(tomllib.loads(self.said[self.said.index("\n[") :])))

    def frame(self, name="checkins"):
        files = sorted((self.folder / "store/raw" / name).glob("*.parquet"))
        return pd.concat(map(pd.read_parquet, files)) if files else pd.DataFrame()

    def places(self):
        return pd.read_parquet(self.folder / "store/raw/places/latest.parquet").set_index("poi_id")

    def rows(self):
        """The check-ins, with their places' locations from the catalogue if there is one."""
        frame = self.frame()
        for name in (
            ("latitude", "longitude") if (self.folder / "store/raw/places").exists() else ()
        ):
            frame[name] = frame["poi_id"].map(self.places()[name]).fillna(frame[name])
        frame["timestamp"] = frame["timestamp"].dt.strftime("%Y-%m-%d %H:%M:%S")
        return sorted(frame.iloc[:, :5].itertuples(index=False, name=None))


@pytest.fixture
def landing(tmp_path):
    return Landing(tmp_path)


@pytest.fixture(scope="session")
def new_landing(tmp_path_factory):
    return lambda: Landing(tmp_path_factory.mktemp("landing"))
