"""A model's score beside a reference on the same cases, and when it is enough to decide on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
from pydantic import TypeAdapter

FEWEST_CASES = 30  # With fewer, a margin is itself too unsure to decide anything.
Z_95 = 1.96  # standard errors in a 95% margin
DIGITS = 6  # after the point, in a stored figure


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Two mean scores on the same cases. A figure that is not defined is None.

    Attributes:
        model: The mean score of the model.
        baseline: The mean score of what it is compared with.
        ratio: `model` / `baseline`.
        margin: The ratio's 95% margin, from the paired cases.
    """

    cases: int = 0
    model: float | None = None
    baseline: float | None = None
    ratio: float | None = None
    margin: float | None = None

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Read plain values, ignoring the keys that are not fields."""
        return TypeAdapter(cls).validate_python(stored)

    @property
    def why_not_judged(self) -> str | None:
        """Why nothing may be decided on this comparison, or None if something may."""
        if self.cases < FEWEST_CASES:
            return f"It has {self.cases} cases, and {FEWEST_CASES} are needed."
        if self.ratio is None:
            return f"The reference got none of the {self.cases:,} cases right, so it has no ratio."
        return None

    @property
    def can_judge(self) -> bool:
        return self.why_not_judged is None

    def is_below(self, limit: float) -> bool:
        """Whether the ratio is below the limit, whatever its margin."""
        return self.can_judge and self._ratio_plus(margins=0) < limit

    def is_clearly_below(self, limit: float) -> bool:
        """Whether the ratio is below the limit by more than its margin."""
        return self.can_judge and self._ratio_plus(margins=1) < limit

    def is_clearly_above(self, limit: float) -> bool:
        """Whether the ratio is above the limit by more than its margin."""
        return self.can_judge and self._ratio_plus(margins=-1) > limit

    def is_likely_above(self, limit: float) -> bool:
        """Whether the ratio is above the limit by at least half its margin."""
        return self.can_judge and self._ratio_plus(margins=-0.5) >= limit

    def __str__(self) -> str:
        """The ratio with its margin, such as `1.06 ± 0.03`."""
        return f"{self.ratio:.2f} ± {self.margin:.2f}"

    def _ratio_plus(self, margins: float) -> float:
        assert self.ratio is not None and self.margin is not None
        return self.ratio + margins * self.margin


@dataclass(frozen=True, kw_only=True)
class TableFigures(Comparison):
    """One table beside its baseline, as `pipelines.evaluation.nights.figures` gives it."""

    metric: str = ""
    segments: dict[str, Comparison] = field(default_factory=dict)
    coverage: float | None = None
    concentration: float | None = None
    over_nearby: Comparison | None = None


class Compared(TypedDict):
    """The fields of `Comparison` as plain values, ready to be written as JSON."""

    cases: int
    model: float | None
    baseline: float | None
    ratio: float | None
    margin: float | None


class TableResult(Compared):
    """The fields of `TableFigures` as plain values. Only a table by user has the last ones."""

    metric: str
    segments: NotRequired[dict[str, Compared]]
    coverage: NotRequired[float | None]
    concentration: NotRequired[float | None]
    over_nearby: NotRequired[Compared]


TableResults = dict[str, TableResult]  # by the table's name


def compare(model: np.ndarray, baseline: np.ndarray) -> Compared:
    """The means of two scores [cases], their ratio, and its 95% margin from the paired cases.

    A figure that is not defined is None.

    >>> compare(np.array([1, 0.5, 0.5, 0]), np.array([0.5, 0.5, 0, 0]))
    {'cases': 4, 'model': 0.5, 'baseline': 0.25, 'ratio': 2.0, 'margin': 0.98}
    """
    ratio = None
    margin = None
    if baseline.any():
        error = np.std(model - baseline) / np.sqrt(len(model))
        ratio = round(float(model.mean() / baseline.mean()), DIGITS)
        margin = round(float(Z_95 * error / baseline.mean()), DIGITS)
    return Compared(
        cases=len(model),
        model=mean_or_none(model),
        baseline=mean_or_none(baseline),
        ratio=ratio,
        margin=margin,
    )


def mean_or_none(values: Sequence[float] | np.ndarray) -> float | None:
    """The mean as it is stored, or None if there are no values."""
    return round(float(np.mean(values)), DIGITS) if len(values) else None
