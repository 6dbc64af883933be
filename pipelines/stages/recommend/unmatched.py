"""Warnings about lists in the settings that match nothing in the data, and so do nothing."""

import numpy as np
import pandas as pd

from models.data.histories import Places
from pipelines.scoring.categories import unmatched
from pipelines.scoring.visibility import Visibility


def about_unmatched_lists(policy: Visibility, places: Places, dismissed: pd.DataFrame) -> list[str]:
    """A warning for each list of categories, places or pairs that seems to be mistyped."""
    filters = unmatched(places.category, policy.categories + policy.exclude_categories)
    warnings = [f"No place has the category {name!r}." for name in filters]
    warnings += about_sensitive_categories(
        policy, places.category if places.all_categories is None else places.all_categories
    )
    closed = policy.closed_places
    if closed and not places.position.isin(closed).any():
        warnings.append(
            "No place in recommend.closed_places is known, so it has no effect. Check that the "
            "file spells ids as the dumps do."
        )
    if len(dismissed) and not dismissed["poi_id"].isin(places.ids).any():
        warnings.append(
            "No place in recommend.dismissed is known, so it has no effect. Its columns are "
            "user_id and poi_id, in that order."
        )
    return warnings


def about_sensitive_categories(policy: Visibility, category: np.ndarray) -> list[str]:
    """Warnings about the sensitive categories, given each place's categories."""
    named = policy.sensitive_categories
    if (named or policy.by_words) and not policy.is_sensitive(category).any():
        found = "No place has a category" if not any(category) else "No place has one of them"
        return [
            f"The sensitive categories protect nobody. {found}. Name those that your data has for "
            "clinics and the like in recommend.also_sensitive. If it has no such places, set "
            "recommend.sensitive_categories to []."
        ]
    return [
        f"No place has the sensitive category {name!r}. Check its spelling."
        for name in unmatched(category, named)
    ]
