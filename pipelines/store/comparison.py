"""A model's score beside a reference on the same cases, and when it is enough to decide on."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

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

    def __format__(self, digits: str) -> str:
        """The ratio with its margin, such as `1.06 ± 0.03`. Empty if there is none."""
        digits = digits or ".2f"
        return "" if self.ratio is None else f"{self.ratio:{digits}} ± {self.margin:{digits}}"

    def _ratio_plus(self, margins: float) -> float:
        assert self.ratio is not None and self.margin is not None
        return self.ratio + margins * self.margin


@dataclass(frozen=True, kw_only=True)
class TableFigures(Comparison):
    """One table beside its baseline. Only a table by user has more than the `metric`.

    Attributes:
        segments: The same comparison for each group of users.
        coverage: The share of the known places that are in anyone's top 10.
        concentration: The share of all top-10 rows that the ten most listed places fill.
        over_nearby: For `discover`, the comparison with popularity that falls with distance.
    """

    metric: str = ""
    segments: dict[str, Comparison] = field(default_factory=dict)
    coverage: float | None = None
    concentration: float | None = None
    over_nearby: Comparison | None = None


TableResults = dict[str, TableFigures]  # by the table's name


def compare(model: np.ndarray, baseline: np.ndarray) -> Comparison:
    """The means of two scores [cases], their ratio, and its 95% margin from the paired cases.

    A figure that is not defined is None.

    >>> compare(np.array([1, 0.5, 0.5, 0]), np.array([0.5, 0.5, 0, 0]))
    Comparison(cases=4, model=0.5, baseline=0.25, ratio=2.0, margin=0.98)
    """
    ratio = None
    margin = None
    if baseline.any():
        error = np.std(model - baseline) / np.sqrt(len(model))
        ratio = round(float(model.mean() / baseline.mean()), DIGITS)
        margin = round(float(Z_95 * error / baseline.mean()), DIGITS)
    return Comparison(
        cases=len(model),
        model=mean_or_none(model),
        baseline=mean_or_none(baseline),
        ratio=ratio,
        margin=margin,
    )


def mean_or_none(values: Sequence[float] | np.ndarray) -> float | None:
    """The mean as it is stored, or None if there are no values."""
    return round(float(np.mean(values)), DIGITS) if len(values) else None
