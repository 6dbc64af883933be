"""The built-in suites with a user's own checks laid over them, and running one on a frame."""

import difflib
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from typing import Any, Literal

import great_expectations as gx
import pandas as pd
from great_expectations.data_context.types.base import ProgressBarsConfig
from great_expectations.execution_engine import pandas_execution_engine
from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

from expectations.data_docs import render
from expectations.wording import Wording

SUITES = ("raw", "prepared", "profile", "recommendations")
SEVERITIES = ("blocking", "warning", "off")
_DEFAULT_VALUES = {"location_severity": "warning"}  # It is `off` if the data has no coordinates.
_OUR_FAULT = "The stage before this check went wrong. Run again; if that fails too, report a bug."
MOST_EXAMPLES = 20  # of a check's bad values, on its Data Docs page
_EXTREMES = {
    "expect_column_min_to_be_between": "lowest",
    "expect_column_max_to_be_between": "highest",
}
_LIMITS = {"min_value": "lower limit", "max_value": "upper limit"}
# Or it would hash every column twice, for a fingerprint that nothing reads.
pandas_execution_engine.HASH_THRESHOLD = 0


class SuiteError(Exception):
    """A user's file of checks is wrong. The message says where."""


@dataclass(frozen=True)
class Check:
    """An expectation, and what its failure means.

    Attributes:
        says: A template for `str.format` that puts the result into words. See `docs/quality.md`.
        effect: What a failure means for the lists, and for whose.
        notifies: Whether the operator is told of a failure that does not block.
    """

    name: str
    severity: str
    advice: str
    expectation: Any
    says: str = ""
    effect: str = ""
    notifies: bool = False


def load_suites(own: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, list[Check]]:
    """The checks of each suite: the built-in ones, merged with a user's own.

    Args:
        own: The user's parsed TOML file. An entry with a built-in name changes that check.
        values: The values for arguments that begin with `$`, such as `$k`.

    Raises:
        SuiteError: If the user's file is invalid.
    """
    for suite, entries in own.items():
        if suite not in SUITES or not isinstance(entries, list):
            raise SuiteError(
                f"Put each check under one of {', '.join(f'[[{s}]]' for s in SUITES)}."
            )
        if not all(isinstance(entry, dict) for entry in entries):
            raise SuiteError(f"Begin each check with the line [[{suite}]].")
    values = {**_DEFAULT_VALUES, **values}
    return {suite: _load(suite, own.get(suite, []), values) for suite in SUITES}


def _load(suite: str, own: list[dict[str, Any]], values: Mapping[str, Any]) -> list[Check]:
    text = (resources.files("expectations") / "suites" / f"{suite}.toml").read_text("utf-8")
    entries = {e["name"]: {"advice": _OUR_FAULT, **e} for e in tomllib.loads(text)[suite]}
    for number, entry in enumerate(own, 1):
        name = str(entry.get("name", f"Own check {number}"))
        if name not in entries and "type" not in entry:
            (nearest,) = difflib.get_close_matches(name, entries, 1, 0)
            raise SuiteError(f"{name!r} needs a type. Or did you mean to change {nearest!r}?")
        built_in = entries.get(name, {})
        if any(
            entry.get(key, built_in.get(key)) != built_in.get(key) for key in ("type", "column")
        ):
            built_in.pop("says", None)  # Its words would describe something else.
        entries[name] = {**built_in, **entry, "name": name}
    checks = [_check(entry, values) for entry in entries.values()]
    return [check for check in checks if check.severity != "off"]


def _check(entry: dict[str, Any], values: Mapping[str, Any]) -> Check:
    given = {
        key: values.get(value[1:], value) if isinstance(value, str) and value[:1] == "$" else value
        for key, value in entry.items()
    }
    name = given.pop("name")
    kind = given.pop("type")
    severity = given.pop("severity", "blocking")
    advice = given.pop("advice", "Mend the data, or change this check in quality.expectations.")
    says = str(given.pop("says", ""))
    effect = str(given.pop("effect", ""))
    notifies = bool(given.pop("notifies", False))
    if severity not in SEVERITIES:
        raise SuiteError(f"The severity of {name!r} must be one of {', '.join(SEVERITIES)}.")
    try:
        expectation = ExpectationConfiguration(kind, given, meta={"name": name}).to_domain_obj()
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise SuiteError(f"{name!r} is not a valid expectation: {cause}. Correct it.") from None
    return Check(name, severity, advice, expectation, says, effect, notifies)


@dataclass(frozen=True)
class Result:
    """The outcome of one check. `observed` says in words what was measured."""

    suite: str
    name: str
    severity: str
    status: Literal["passed", "failed", "crashed", "skipped"]
    observed: str
    advice: str
    effect: str = ""
    page: str | None = None  # in the Data Docs, unless it is the suite's

    @property
    def is_bad(self) -> bool:
        return self.status in ("failed", "crashed")

    @property
    def blocks(self) -> bool:
        """Whether this result stops the run. A crashed check does, whatever its severity."""
        return self.status == "crashed" or (self.is_bad and self.severity == "blocking")

    def __str__(self) -> str:
        found = f'The check "{self.name}" {self.status}: {self.observed}.'
        return " ".join(filter(None, [found, self.effect, self.advice]))


def run_suite(
    suite: str, checks: list[Check], frame: Any, stands_for: int | None = None
) -> tuple[list[Result], str]:
    """Run checks on a Spark or pandas DataFrame. Return their results and the Data Docs HTML.

    On pandas, a check of a column's minimum or maximum is skipped if that column has no values.

    Args:
        stands_for: If the frame has only the distinct ones of some rows, how many those are.
    """
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    if isinstance(frame, pd.DataFrame):
        source = context.data_sources.add_pandas(suite)
        due = [check for check in checks if not _has_nothing_to_judge(check, frame)]
    else:
        source = context.data_sources.add_spark(
            suite, persist=False, force_reuse_spark_context=True
        )
        due = checks
    definition = source.add_dataframe_asset(suite).add_batch_definition_whole_dataframe(suite)
    batch = definition.get_batch({"dataframe": frame})
    outcome = _validate(batch, suite, [check.expectation for check in due])
    for each in outcome.results:
        if stands_for and "element_count" in each.result:
            each.result["element_count"] = stands_for
    found = {each.expectation_config.meta["name"]: each for each in outcome.results}
    results = []
    for check in checks:
        status = "skipped"
        observed = "there is nothing to measure yet"
        if any(check is other for other in due):
            status, observed = _read(found.get(check.name))
            if check.says and status != "crashed":
                observed = _in_words(check, found[check.name], frame) or observed
        outcome_of = check.name, check.severity, status, observed, check.advice, check.effect
        results.append(Result(suite, *outcome_of))  # type: ignore[arg-type]
    return results, render(outcome)


def _validate(batch: Any, suite: str, expectations: list[Any]) -> Any:
    """Great Expectations' result for these expectations.

    On Spark, all counts are taken in one pass, but each check's examples of bad rows take another.
    So examples are asked only of the checks that have some.
    """

    def outcome_of(some: list[Any], most_examples: int) -> Any:
        wanted = gx.ExpectationSuite(suite)
        # Set directly: `add_expectation` drops a check that differs from another only by its name.
        wanted.expectations = some
        form = {"result_format": "BASIC", "partial_unexpected_count": most_examples}
        return batch.validate(wanted, result_format=form)

    def name_of(result: Any) -> str:
        return result.expectation_config.meta["name"]

    outcome = outcome_of(expectations, 0)
    with_bad_rows = {name_of(r) for r in outcome.results if r.result.get("unexpected_count")}
    if with_bad_rows:
        again = [each for each in expectations if each.meta["name"] in with_bad_rows]
        fuller = {name_of(result): result for result in outcome_of(again, MOST_EXAMPLES).results}
        outcome.results = [fuller.get(name_of(result), result) for result in outcome.results]
    return outcome


def _has_nothing_to_judge(check: Check, frame: pd.DataFrame) -> bool:
    column = getattr(check.expectation, "column", None)
    is_extreme = check.expectation.expectation_type in _EXTREMES
    return is_extreme and column in frame and bool(frame[column].isna().all())


def _read(found: Any) -> tuple[str, str]:
    """The status of a Great Expectations result, and what it observed in words."""
    if found is None:
        return "crashed", "it gave no result"
    info = found.exception_info or {}
    # Great Expectations only records an exception: either directly, or under a metric's name.
    for entry in [info, *info.values()]:
        if hasattr(entry, "get") and entry.get("raised_exception"):
            return "crashed", str(entry["exception_message"]).strip().rstrip(".")[:300]
    result = found.result
    if result.get("unexpected_count") is not None and result.get("element_count"):
        observed = f"{result['unexpected_count']:,} of {result['element_count']:,} rows break it"
    else:
        asked = found.expectation_config.kwargs
        observed = f"found {_figure(result.get('observed_value'))}"
        if extreme := _EXTREMES.get(found.expectation_config.type):
            observed += f" as the {extreme} {asked['column']}"
        limits = {name: asked.get(key) for key, name in _LIMITS.items()}
        if named := [f"{name} {_figure(at)}" for name, at in limits.items() if at is not None]:
            observed += f" ({', '.join(named)})"
    return "passed" if found.success else "failed", observed[:300]


def _in_words(check: Check, found: Any, frame: Any) -> str | None:
    """Fill in `check.says`, or return None if it asks for something that is not there."""
    is_one_row = isinstance(frame, pd.DataFrame) and len(frame) == 1
    values = {
        **(frame.iloc[0].to_dict() if is_one_row else {}),
        **found.expectation_config.kwargs,
        "value": found.result.get("observed_value"),
        "bad_rows": found.result.get("unexpected_count"),
        "rows": found.result.get("element_count"),
    }
    with suppress(LookupError, ValueError, TypeError, AttributeError):
        known = {key: value for key, value in values.items() if value is not None}
        return Wording().vformat(check.says, (), known)
    return None


def _figure(value: Any) -> str:
    """
    >>> _figure(1234.0), _figure(1 / 3), _figure("café")
    ('1,234', '0.3333', 'café')
    """
    if isinstance(value, int | float):
        return f"{round(value, 4):,}".removesuffix(".0")
    return str(value)
