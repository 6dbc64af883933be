"""Reading a place's category, name and description."""

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.io.ids import NULLS
from pipelines.reading.tables import joined
from pipelines.store.places import joined_texts

TEXT_ROLES = ("category", "name", "description")  # A file may lack any of these.
_PRIMARY = r"""primary["']? ?[:=] ?(?P<value>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^,}]*)"""


def read_text(fields: dict[str, pa.Array], rows: int) -> dict[str, pa.Array]:
    """Each row's texts by role, with nulls where there are none.

    `subcategory` joins the roles `subcategory 1`, `subcategory 2` and so on. A role with a key of
    OpenStreetMap, such as `subcategory shop`, also gives the category of a row that has none.
    """
    category = read_category(fields, rows)
    subcategory = pa.nulls(rows, pa.string())
    for role in (each for each in fields if each.startswith("subcategory")):
        further = _or_null(fields[role], rows)
        if not (key := role.partition(" ")[2]).isdecimal():
            further = pc.if_else(pc.equal(further, "no"), None, further)
            if key == "building":  # A café in a block of flats is no home.
                further = pc.if_else(category.is_null(), further, None)
            category = pc.coalesce(category, pc.if_else(pc.equal(further, "yes"), key, further))
            further = pc.binary_join_element_wise(key, further, "=")
        subcategory = joined_texts(subcategory, further)
    name = _or_null(fields.get("name"), rows)
    return {
        "category": _primary(category),
        "name": _primary(name),
        "description": _or_null(fields.get("description"), rows),
        "subcategory": joined_texts(subcategory, _if_record(category)),
    }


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


def _if_record(text: pa.Array) -> pa.Array:
    """The texts that are whole records with a `primary`, as a CSV file has Overture's."""
    if b"primary" not in joined(text).to_pybytes():
        return pa.nulls(len(text), pa.string())
    return pc.if_else(pc.match_substring_regex(text, r"^\{.*primary"), text, None)


def _primary(text: pa.Array) -> pa.Array:
    found = pc.extract_regex(_if_record(text), _PRIMARY)
    if found.null_count == len(found):
        return text
    value = pc.replace_substring_regex(pc.struct_field(found, "value"), "^[\"'](.*).$", r"\1")
    return pc.coalesce(pc.replace_substring_regex(value, r"\\([\"'])", r"\1"), text)
