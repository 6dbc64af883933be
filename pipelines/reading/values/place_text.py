"""Reading a place's category, name and description."""

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.io.ids import NULLS
from pipelines.reading.tables import joined

TEXT_ROLES = ("category", "name", "description")  # A file may lack any of these.


def read_text(fields: dict[str, pa.Array], rows: int) -> dict[str, pa.Array]:
    """Each row's texts by role, with nulls where there are none.

    `subcategory` joins the roles `subcategory 1`, `subcategory 2` and so on.
    """
    others = {role: _or_null(fields.get(role), rows) for role in TEXT_ROLES if role != "category"}
    subcategory = pa.nulls(rows, pa.string())
    for further in (_or_null(fields[r], rows) for r in fields if r.startswith("subcategory")):
        both = pc.binary_join_element_wise(subcategory, further, "; ")
        subcategory = pc.coalesce(both, subcategory, further)
    return {"category": read_category(fields, rows), **others, "subcategory": subcategory}


def read_category(fields: dict[str, pa.Array], rows: int) -> pa.Array:
    """Each row's category, or null where there is none. Foursquare CA's `{Food,}` is Food."""
    text = fields.get("category")
    if text is not None and b"{" in joined(text).to_pybytes():
        text = pc.replace_substring_regex(text, r"^\{(.*),\}$|^\{\}$", r"\1")
    return _or_null(text, rows)


def _or_null(text: pa.Array | None, rows: int) -> pa.Array:
    if text is None:
        return pa.nulls(rows, pa.string())
    return pc.if_else(pc.is_in(text, pa.array(["", *NULLS])), None, text)
