"""Records of model versions, for testing the rules without Spark or MLflow."""

from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta

from pydantic import TypeAdapter

from pipelines.config.loading import load_settings
from pipelines.policy.scorecard import Fall
from pipelines.store.comparison import Comparison, TableFigures
from pipelines.store.ledger import Dump
from pipelines.store.lineage import (
    BesideChampion,
    Fit,
    Lineage,
    Measurement,
    Recipe,
    Situation,
    Sources,
    Standing,
    dumps_read,
    opt_out_digest,
)

SETTINGS = load_settings()
TABLES = ("next", "discover", "by_time", "after")
SECOND = timedelta(seconds=1)
PASSED = Standing(verdict="passed")
NOBODY = opt_out_digest([], 0)


def day(number):
    return datetime(2024, 5, 1, 3, tzinfo=UTC) + timedelta(days=number)


def dump(name, on_day=0, **changes):
    return Dump(id=name, file=f"{name}.csv", ingested=day(on_day).isoformat(), **changes)


LEDGER = [dump("a"), dump("b")]


def table(ratio, margin=0.04, cases=500):
    return TableFigures(cases=cases, ratio=ratio, margin=margin)


def tables(ratio=1.1, **others):
    """Figures for all four tables: `ratio`, unless a table's own are given by its name."""
    return {name: others.get(name, table(ratio)) for name in TABLES}


def fit(mrr=0.4, counting=0.3, cases=500, parent=None):
    rules = {"counting": {"mrr": counting}}
    return Fit(test={"mrr": mrr, "cases": cases}, rules=rules, continued_from=parent)


def version(number="1", on_day=0, figures=None, standing=None, measurement=None, **changes):
    """A full training that has passed the gate. `check` holds changes to its check."""
    figures = tables() if figures is None else figures
    held_out = day(on_day - 7) if figures else None
    lineage = Lineage(
        version=number,
        fingerprint=f"data-{number}",
        as_of=day(on_day),
        full_as_of=day(on_day),
        full_mrr=0.4,
        recipe=Recipe.of(SETTINGS),
        sources=Sources(until=day(on_day), opted_out=NOBODY, erasures=0, dumps=dumps_read(LEDGER)),
        fit=fit(),
        measurement=replace(
            Measurement(held_out_since=held_out, tables=figures, final_tables=figures),
            **measurement or {},
        ),
        standing=standing or PASSED,
    )
    return replace(lineage, **changes)


def candidate(figures=None, on_day=1, **changes):
    """Version 2, which the gate has not seen."""
    return version("2", on_day, figures, **{"standing": Standing(), **changes})


def beside(over_champion=None, champion_over_baseline=None, number="1"):
    """The change to a check that measures it beside version 1."""
    paired = BesideChampion(
        version=number,
        since=day(0),
        over_champion=_plain(over_champion or tables(1)),
        champion_over_baseline=_plain(champion_over_baseline or tables()),
    )
    return {"champion": paired}


def _plain(figures):
    return {
        name: TypeAdapter(Comparison).validate_python(asdict(each))
        for name, each in figures.items()
    }


def warm(figures=None, over_champion=None, champion_over_baseline=None, **changes):
    """Version 2, as a warm start from version 1."""
    measurement = {"held_out_since": day(0), **beside(over_champion, champion_over_baseline)}
    return candidate(
        figures, fit=fit(parent="1"), full_as_of=day(0), measurement=measurement, **changes
    )


def situation(on_day=1, **changes):
    return replace(
        Situation(as_of=day(on_day), opted_out=NOBODY, erasures=0, dumps=LEDGER), **changes
    )


def fall(confirmed, latest, goes_on=False, name="next"):
    return Fall(
        table=name,
        figures=table(0.8),
        confirmed=day(confirmed),
        latest=day(latest),
        goes_on=goes_on,
    )
