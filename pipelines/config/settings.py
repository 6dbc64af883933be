"""Every setting, as one typed object. `pipelines.config.loading` fills it."""

import glob
import os
import zoneinfo
from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    SecretStr,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from models.settings import ModelName, ModelSettings, TrainSettings, as_list, as_words
from pipelines.config.tables import SPECS, TableName, filtered_as


def _list_of(next_item: str) -> BeforeValidator:
    """Reads a list whose items may hold commas. One separates only before `next_item`."""
    return BeforeValidator(lambda value: as_list(value, rf",(?=\s*(?:{next_item}))"))


def _as_paths(value: Any) -> Any:
    """A path may hold commas too. The text is one path if it names something on the disk."""
    if not isinstance(value, str):
        return value
    path = os.path.expanduser(value)
    if os.path.exists(path) or next(glob.iglob(path), None):
        return [value]
    return as_list(value, r",(?=\s*(?:s3://|/))" if value.startswith("s3://") else ",")


def _as_utc(time: datetime) -> datetime:
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _known_zone(name: str) -> str:
    if name not in ("local", "UTC") and name not in zoneinfo.available_timezones():
        raise ValueError("give `local`, or a zone such as UTC or America/New_York")
    return name


def _separator(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " ", "ctrl-a": "\x01"}.get(text, text)
    if len(text.encode()) != 1 or text in '"\r\n':
        raise ValueError("give one ASCII character, `tab`, `space` or `ctrl-a`")
    return text


def _text_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError("give an encoding such as utf-8, cp1252 or shift_jis") from None
    return name


Texts = Annotated[list[str], NoDecode, BeforeValidator(as_list)]
UtcTime = Annotated[datetime, AfterValidator(_as_utc)]
Experiment = Literal["models", "gates", "heads", "leak", "units", "batch"]
Zone = Annotated[str, AfterValidator(_known_zone)]


class Section(BaseModel):
    """A group of settings. It is immutable and refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Columns(Section):
    """Which column holds what: its name in the header, or its number from 1."""

    user_id: str | None = Field(None, description="The user.")
    poi_id: str | None = Field(None, description="The place.")
    timestamp: str | None = Field(None, description="The date and time together.")
    date: str | None = Field(None, description="The date, when the time of day stands apart.")
    day: str | None = Field(None, description="A day number, counted from `ingest.start_date`.")
    clock: str | None = Field(None, description="The time of day that goes with `date` or `day`.")
    am_pm: str | None = Field(None, description="AM or PM, when it stands apart from the time.")
    zone: str | None = Field(None, description="Each row's time zone, or its offset from UTC.")
    latitude: str | None = Field(None, description="Degrees north.")
    longitude: str | None = Field(None, description="Degrees east.")
    lat_lon: str | None = Field(None, description="Both in one field, latitude first.")
    lon_lat: str | None = Field(
        None, description="Both in one field, longitude first, as in a geometry."
    )
    category: str | None = Field(None, description="The kind of place.")
    name: str | None = Field(None, description="The place's name.")
    description: str | None = Field(None, description="A text about the place.")


class CheckinColumns(Columns):
    """The columns of a dump. If a row is a trip, those of `Columns` are about its start."""

    end_poi_id: str | None = Field(None, description="The place at which a trip ends.")
    end_timestamp: str | None = Field(None, description="When it ends.")
    end_date: str | None = Field(None, description="Its date, when the time of day stands apart.")
    end_clock: str | None = Field(None, description="The time of day that goes with the date.")
    end_latitude: str | None = Field(None, description="Degrees north of that place.")
    end_longitude: str | None = Field(None, description="Degrees east of that place.")
    end_name: str | None = Field(None, description="That place's name.")


class PlaceColumns(Columns):
    """The columns of the file of places."""

    is_open: str | None = Field(None, description="Yes or no, or a status such as `closed`.")
    is_closed: str | None = Field(None, description="Yes or no, or the date of closing.")
    added_on: str | None = Field(None, description="The date on which it entered the catalogue.")
    opening_hours: str | None = Field(None, description="As OpenStreetMap or Yelp writes them.")


def _condition(text: str) -> str:
    if "=" not in text[1:]:
        raise ValueError("write each as column=value")
    return text


class IngestSettings(Section):
    columns: CheckinColumns = CheckinColumns()
    poi_columns: PlaceColumns = PlaceColumns()
    only: Annotated[
        list[Annotated[str, AfterValidator(_condition)]], NoDecode, _list_of("[^,=]+=")
    ] = Field([], description="Only rows with these values are visits, each as `column=value`.")
    separator: Annotated[str, AfterValidator(_separator)] | None = Field(
        None, description="One character, `tab`, `space` or `ctrl-a`. Detected if unset."
    )
    encoding: Annotated[str, AfterValidator(_text_encoding)] | None = Field(
        None, description="Such as `cp1251`. Detected if unset."
    )
    time_format: str | None = Field(
        None,
        pattern=r"%|^epoch_(s|ms|us|ns)$",
        description="A strptime pattern, or `epoch_s`, `epoch_ms`, `epoch_us` or `epoch_ns`.",
    )
    day_first: bool | None = Field(None, description="Whether 03/04/2012 is the 3rd of April.")
    timezone: Zone | None = Field(
        None, description="The zone of times that carry none; `local` is each row's own place."
    )
    start_date: date = Field(date(2010, 8, 1), description="The date of day number 0.")
    coordinate_scale: float = Field(
        1, gt=0, description="What the coordinates are degrees times, such as `1e7`."
    )
    ids_as_written: bool = Field(False, description='Do not read `101.0` and `="101"` as `101`.')
    reread: bool = Field(
        False, description="Read anew the input's dumps that were read with other settings."
    )
    max_bad_share: float = Field(
        0.1, ge=0, le=1, description="A dump with a larger share of bad rows is refused whole."
    )
    max_unpacked_gb: float = Field(100, gt=0, description="The most that one file may unpack to.")
    allow_no_coordinates: bool = Field(
        False, description="Accept a dump that has no coordinates at all."
    )

    @property
    def named_zone(self) -> str:
        """`timezone` if it names one zone, and otherwise UTC."""
        return self.timezone if self.timezone and self.timezone != "local" else "UTC"


class PrepareSettings(Section):
    min_user_checkins: int = Field(10, ge=1, description="The k-core's threshold for users.")
    min_poi_checkins: int = Field(10, ge=1, description="The k-core's threshold for places.")
    count_visitors: bool = Field(
        False, description="Count a place's distinct visitors instead, as the paper does."
    )
    timezone: Zone = Field("local", description="One zone for local time; `local` is each place's.")
    opted_out: str | None = Field(
        None, description="A file of user ids that stay out of all training and all tables."
    )
    bots: str | None = Field(
        None,
        description="A file of user ids that are not people. They are left out in the same way.",
    )


class SparkSettings(Section):
    master: str = Field("local[*]", description="The master URL.")
    memory: str = Field("4g", pattern=r"^\d+[mg]$", description="The driver's memory.")
    options: Annotated[list[str], NoDecode, _list_of(r"spark\.[\w.-]+=")] = Field(
        [], description="Further Spark properties, each as `name=value`."
    )


class QualitySettings(Section):
    expectations: str | None = Field(None, description="A TOML file of your own expectations.")


class TrackingSettings(Section):
    uri: SecretStr | None = Field(
        None, description="MLflow's tracking URI. SQLite in the store if unset."
    )
    model: str | None = Field(
        None,
        pattern=r"^[\w.-]+$",
        description="The experiment and registered model. `nextpoi`, unless another store has it.",
    )
    ui_url: str | None = Field(
        None,
        pattern="^https?://",
        description="MLflow's address for a browser. `tracking.uri` if unset.",
    )


class PromoteSettings(Section):
    rule_tolerance: float = Field(
        0.02,
        ge=0,
        le=1,
        description="How far a table may lie below its baseline, as a share.",
    )
    champion_tolerance: float = Field(
        0.1, ge=0, le=1, description="How far a candidate may lie below the champion, as a share."
    )


class TableRules(Section):
    """The filters and controls of `recommend.*` for one table. Unset ones are as for all."""

    k: int | None = Field(None, ge=1, description="In place of the common one.")
    radius_km: float | None = Field(None, gt=0, description="In place of the common one.")
    categories: Annotated[list[str] | None, NoDecode, BeforeValidator(as_list)] = Field(
        None, description="In place of the common ones."
    )
    exclude_categories: Texts = Field([], description="Besides the common ones.")
    closed_places: str | None = Field(None, description="Besides the common ones.")
    dismissed: str | None = Field(None, description="Besides the common ones.")
    max_per_category: int | None = Field(None, ge=1, description="In place of the common one.")


class DiscoverRules(TableRules):
    rotation: float | None = Field(None, ge=0, lt=1, description="In place of the common one.")


class PerTable(Section):
    next: TableRules = TableRules()
    discover: DiscoverRules = DiscoverRules()
    by_time: TableRules = TableRules()
    popular: TableRules = TableRules()
    similar: TableRules = TableRules()
    audience: TableRules = TableRules()
    after: TableRules = TableRules()
    after_place: TableRules = TableRules()
    after_area: TableRules = TableRules()

    def of(self, table: str) -> list[TableRules]:
        """Those that hold for a table, the weaker first."""
        return [getattr(self, name) for name in filtered_as(table)]

    def has_rules(self, table: str) -> bool:
        return any(own.model_dump(exclude_defaults=True) for own in self.of(table))


class RecommendSettings(Section):
    tables: Annotated[list[TableName], NoDecode, BeforeValidator(as_words)] = Field(
        [table.name for table in SPECS.values() if table.by_default],
        min_length=1,
        description="Which tables to make. `audience` is the only other one.",
    )
    k: int = Field(20, ge=1, description="The length of each list.")
    after_places: int = Field(
        20, ge=0, description="The most places at which a user has a list of their own in `after`."
    )
    radius_km: float | None = Field(
        None, gt=0, description="Only places this near the last check-in."
    )
    categories: Texts = Field([], description="Only these categories, if any are named.")
    exclude_categories: Texts = Field([], description="Never these categories.")
    closed_places: str | None = Field(None, description="A file of POI ids that are never listed.")
    dormant_days: int = Field(
        21, ge=1, description="The shortest silence after which a place can count as dormant."
    )
    dismissed: str | None = Field(
        None, description="A file of `user_id`, `poi_id` pairs that are never listed."
    )
    max_per_category: int | None = Field(
        None, ge=1, description="The most places of one category in a list."
    )
    rotation: float = Field(
        0,
        ge=0,
        lt=1,
        description="The share of its score that a place loses by a night on top of `discover`.",
    )
    min_visitors: int = Field(
        3, ge=1, description="A place or a move of fewer people is shown only to those people."
    )
    public_places: bool = Field(
        False, description="Every place in the file of places is a public venue, visited or not."
    )
    also_sensitive: Texts = Field(
        [], description="Further categories whose places are shown only to their own visitors."
    )
    sensitive_categories: Annotated[list[str] | None, NoDecode, BeforeValidator(as_list)] = Field(
        None, description="If set, these replace the categories that are sensitive by default."
    )
    control_share: float = Field(
        0, ge=0, le=1, description="The share of the users who get the baseline's lists."
    )
    exact: bool = Field(False, description="Score every place, even in a large catalogue.")
    on_spark: bool = Field(False, description="Spread scoring over Spark's executors.")
    users_per_file: int = Field(20_000, ge=1, description="Users in one file, and one Spark task.")
    per_table: PerTable = PerTable()

    def for_table(self, table: str) -> "RecommendSettings":
        """These settings with a table's own in their place, apart from the files of ids."""
        rules = self.model_copy(update={"per_table": PerTable()})
        for own in self.per_table.of(table):
            values = own.model_dump(exclude_none=True, exclude={"closed_places", "dismissed"})
            values["exclude_categories"] = rules.exclude_categories + own.exclude_categories
            rules = rules.model_copy(update=values)
        return rules


class IcebergSettings(Section):
    uri: SecretStr | None = Field(
        None,
        description="An Iceberg catalog to commit the tables to: an SQL or REST URL, or `glue`.",
    )
    warehouse: str | None = Field(
        None, description="Where the catalog keeps its metadata. Beside the tables if unset."
    )


class RetentionSettings(Section):
    nights: int = Field(
        32, ge=1, description="Earlier published nights kept, to roll back to and to score."
    )
    runs: int = Field(30, ge=1, description="Run folders kept.")
    whole_runs: int | None = Field(
        None, ge=1, description="If set, only this many newest runs keep more than their reports."
    )
    raw_days: int | None = Field(None, ge=1, description="Delete raw check-ins older than this.")
    models: int | None = Field(None, ge=1, description="Model versions kept, beside those in use.")
    forget_wait_seconds: float = Field(
        5, ge=0, description="How long `forget` lets readers finish the files that it replaces."
    )
    grace_hours: float = Field(
        24, ge=1, description="Nothing written or replaced since is removed."
    )


class NotifySettings(Section):
    urls: Annotated[list[SecretStr], NoDecode, _list_of(r"\w+://")] = Field(
        [],
        description="Apprise URLs to tell of a failed run or poor lists: mail, Slack, a webhook.",
    )


class AirflowSettings(Section):
    schedule: str = Field("0 3 * * *", description="The nightly DAG's cron line.")
    train_pool: str = Field("nextpoi_train", description="The pool of the training task.")
    train_queue: str = Field("nextpoi_train", description="The queue of the training task.")
    train_hours: float = Field(6, gt=0, description="The training task's timeout.")
    task_hours: float = Field(2, gt=0, description="Every other task's timeout.")
    form_folders: Texts = Field(
        [],
        description="Folders that a DAG's form may use beside the deployment's own; `*` for all.",
    )
    s3_connection: str | None = Field(
        None, description="The Airflow Connection that holds the S3 keys, region and endpoint."
    )
    mlflow_connection: str | None = Field(
        None, description="The Airflow Connection that holds MLflow's address and login."
    )
    map_tiles: str | None = Field(
        None,
        pattern=r"^https?://(\{s\}\.)?[\w.:-]+/.*\{z\}",
        description="A tile server for the map, as a URL with `{z}`, `{x}` and `{y}`.",
    )
    map_credit: str | None = Field(None, description="The credit that the tile server asks for.")


class ServiceSettings(Section):
    airflow_port: int = Field(8080, ge=1, le=65535, description="Airflow's port under `make up`.")
    mlflow_port: int = Field(5001, ge=1, le=65535, description="MLflow's port under `make up`.")
    s3_port: int = Field(8333, ge=1, le=65535, description="The S3 server's port under `make up`.")
    database: str = Field(
        "sqlite", pattern="^(sqlite|postgres)$", description="`sqlite` or `postgres`, for both."
    )


class StudySettings(Section):
    datasets: Annotated[list[str], NoDecode, _list_of(r"[\w.-]+=")] = Field(
        [], description="Several dumps, each as `name=path`, instead of `input`."
    )
    experiments: Annotated[list[Experiment], NoDecode, BeforeValidator(as_words)] = Field(
        list(get_args(Experiment)), min_length=1, description="Which experiments to run."
    )
    models: Annotated[list[ModelName], NoDecode, BeforeValidator(as_words)] = Field(
        [], description="Only these models, if any are named."
    )
    seeds: int = Field(3, ge=1, description="Seeds for LSTM, ST-LSTM and ST-CLSTM.")
    rates: Annotated[list[PositiveFloat], NoDecode, BeforeValidator(as_words)] = Field(
        [0.004, 0.012], min_length=1, description="The learning rates that each model may try."
    )


class BacktestSettings(Section):
    nights: Annotated[list[UtcTime], NoDecode, BeforeValidator(as_list)] = Field(
        [], description="The cutoffs to replay. Unset: three recent ones, eight busy days apart."
    )
    folder: str | None = Field(
        None, description="The local folder of backtests and tuning. `<store>-backtest` if unset."
    )
    warm_days: float | None = Field(
        None, gt=0, description="Replay each night as a warm start from this many days before."
    )


class TuneSettings(Section):
    trials: int = Field(20, ge=1, description="Trials in all, those of earlier attempts too.")
    minutes: float = Field(60, gt=0, description="After this long, no further trial is begun.")


class Settings(BaseSettings):
    """All settings. Build them with `pipelines.config.loading.load_settings`."""

    model_config = SettingsConfigDict(
        env_prefix="NEXTPOI_", env_nested_delimiter="__", env_ignore_empty=True, frozen=True
    )

    input: Annotated[list[str], NoDecode, BeforeValidator(_as_paths)] = Field(
        ["landing"], description="Files, folders, globs or `s3://` prefixes."
    )
    pois: str | None = Field(None, description="The file of places, or a folder of its parts.")
    friends: str | None = Field(None, description="A file of pairs of user ids who are friends.")
    store: str = Field(
        "store", min_length=1, description="The folder or `s3://` URL all tasks share."
    )
    publish: str | None = Field(
        None, description="Where the tables go. The store's `recommendations/` if unset."
    )
    as_of: UtcTime | None = Field(
        None, description="The tables' cutoff. If unset, just after the newest check-in so far."
    )
    ingest: IngestSettings = IngestSettings()
    prepare: PrepareSettings = PrepareSettings()
    spark: SparkSettings = SparkSettings()
    quality: QualitySettings = QualitySettings()
    model: ModelSettings = ModelSettings()
    train: TrainSettings = TrainSettings()
    tracking: TrackingSettings = TrackingSettings()
    promote: PromoteSettings = PromoteSettings()
    recommend: RecommendSettings = RecommendSettings()
    iceberg: IcebergSettings = IcebergSettings()
    retention: RetentionSettings = RetentionSettings()
    notify: NotifySettings = NotifySettings()
    study: StudySettings = StudySettings()
    backtest: BacktestSettings = BacktestSettings()
    tune: TuneSettings = TuneSettings()
    airflow: AirflowSettings = AirflowSettings()
    services: ServiceSettings = ServiceSettings()
