import pytest

from models.settings import ModelSettings, TrainSettings
from pipelines.store.formats import digest, settings_record


def test_a_digest_is_the_one_that_format_1_gave():
    model = ModelSettings(closed_gates="T1", units=16)
    parts = settings_record("model", model), settings_record("train", TrainSettings(seed=3))
    assert digest("data", *parts) == "980c77962718f9feb9b8"


def test_a_renamed_class_or_an_added_setting_changes_nothing_until_it_is_set():
    class Renamed(TrainSettings):
        added: int = 1

    def of(settings):
        return digest(settings_record("train", settings))

    assert of(Renamed()) == of(TrainSettings())
    assert len({of(Renamed()), of(Renamed(added=2)), of(Renamed(seed=1))}) == 3


def test_an_object_of_ours_cannot_be_hashed():
    with pytest.raises(TypeError, match="Record"):
        digest(TrainSettings())
