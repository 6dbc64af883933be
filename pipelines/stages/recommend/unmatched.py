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
    warnings += [
        f"No place has the sensitive category {name!r}. Check its spelling."
        for name in unmatched(_every_category(places), policy.sensitive_categories)
    ]
    closed = policy.closed_places
    if closed and not places.ids.isin(closed).any():
        warnings.append(
            "No place in recommend.closed_places is known, so it has no effect. Check that the "
            "file spells ids as the dumps do."
        )
    if len(dismissed) and not places.ids.isin(dismissed["poi_id"]).any():
        warnings.append(
            "No place in recommend.dismissed is known, so it has no effect. Its columns are "
            "user_id and poi_id, in that order."
        )
    return warnings


def about_no_sensitive_place(policy: Visibility, places: Places) -> list[str]:
    """A warning if the default words find no place, as with categories in another language."""
    category = _every_category(places)
    if not policy.by_words or policy.is_sensitive(category).any():
        return []
    found = "No place has one of them" if any(category) else "No place has a category"
    return [
        f"The sensitive categories protect nobody. {found}. Name those that your data has for "
        "clinics and the like in recommend.also_sensitive. If it has no such places, set "
        "recommend.sensitive_categories to []."
    ]


def _every_category(places: Places) -> np.ndarray:
    return places.category if places.all_categories is None else places.all_categories
