"""The policy on who may be shown which place, and how categories are matched."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from pipelines.config.settings import RecommendSettings
from pipelines.scoring.categories import has_any, unmatched
from pipelines.scoring.visibility import Facts, Visibility, breaches
from tests.made import real_data


def policy(closed=(), **rules):
    return Visibility.of(RecommendSettings(**rules), closed)


def texts(*values):
    return np.array(values, object)


@pytest.mark.parametrize(
    "text",
    [
        '["Bar", "Gay Bar"]',
        "{Hospital,Emergency Room,}",
        "Cafe,Emergency Room",
        '{Cafe,"Emergency Room"}',
        "['Cafe', \"Doctor's Office\"]",
        "['Cafe' 'Doctor\\'s Office']",
        '["Doctor\\u2019s Office"]',
        "('Cafe', 'Clinic')",
        'c("Cafe", "Clinic")',
        "[Cafe, Clinic]",
        "'Cafe', 'Clinic'",
        '[{"id": 7, "name": "Gay Bar"}]',
        "Bar; gay  BAR",
        "Bar|Gay Bar|Club",
        "Cafe\tClinic",
        "Bar / Gay Bar",
        "Health and Medicine > Hospital > Wing",
        "Home / Work / Other:Home",
        "food,place_of_worship",
        "Shop, Residential Building (Apartment / Condo)",
        "Home (private)",
        "abortion_clinic",
        "Mental Health Clinic",
        "Gay Bars",
        "stripclubs",
        "amenity=hospital",
        "building=house",
        "Health and Medicine > Something New",
        "Veterans Hospital",
        "Pet Store, Hospital",
        "Family Planning Centers",
        "621420",
    ],
)
def test_any_of_several_categories_makes_a_place_sensitive(text):
    assert policy().is_sensitive(texts("Cafe", text, None)).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "text",
    [
        "Furniture / Home Store",
        "Home / Work / Other:Corporate Office",
        "animal_hospital",
        "home_goods_store",
        "Hospitality",
        "Steak House",
        "Unisex Salon",
        "Adult Education",
        "Health Food Store",
        "Information Technology",
        "tourism=apartment",
        "Animal Hospital",
        "Church's Chicken",
        "[]",
        "",
    ],
)
def test_a_harmless_category_with_such_a_word_does_not(text):
    assert not policy().is_sensitive(texts(text)).any()


def test_one_setting_adds_to_the_default_categories_and_the_other_replaces_them():
    def sensitive(**rules):
        return policy(**rules).is_sensitive(texts("Clinic", "Casino")).tolist()

    assert sensitive(also_sensitive="casino") == [True, True]
    assert sensitive(sensitive_categories="casino") == [False, True]
    assert sensitive(sensitive_categories="[]") == [False, False]


def test_todays_taxonomies_are_recognised():
    sample = pd.read_csv(real_data("categories.csv"))
    is_held = policy().is_sensitive(sample["category"].to_numpy())
    assert is_held[sample["sensitive"]].mean() >= 0.98
    assert is_held[~sample["sensitive"]].mean() <= 0.15


def test_a_name_may_have_a_separator_of_its_own():
    found = has_any(
        texts("Food, Drink", '["Shop", "Food, Drink"]', "Food", "Drink,Food"), ["Food, Drink"]
    )
    assert found.tolist() == [True, True, False, False]
    assert has_any(texts("Bar", ","), [",", ""]).tolist() == [False, False]
    assert has_any(texts("Bar", None), []).tolist() == [False, False]
    assert unmatched(texts("Bar,Gym", None), ["gym", "Zoo", "Bar"]) == ["Zoo"]


@pytest.mark.parametrize("least", [1, 3])
def test_a_place_is_public_from_exactly_min_visitors_on(least):
    visitors = np.array([least - 1, least, least])
    found = policy(min_visitors=least).is_public(
        pd.Index(list("abc")), texts("Bar", "Bar", "Home"), visitors
    )
    assert found.tolist() == [False, True, False]


def test_any_category_lets_a_place_in_or_keeps_it_out():
    ids, category = pd.Index(list("abcde")), texts("Bar,Cafe", "Bar,Club", "Gym", "Cafe", None)

    def open_places(**rules):
        return "".join(ids[policy(**rules).is_open(ids, category)])

    assert open_places() == "abcde"
    assert open_places(categories=["cafe", "Club"]) == "abd"
    assert open_places(categories=["Bar"], exclude_categories=["Club"]) == "a"
    assert open_places(closed=["d"]) == "abce"


# Ann has been to the clinic and the rare place. Bob has been to the cafe alone.
FACTS = Facts(
    places=pd.Index(["cafe", "clinic", "rare", "casino"]),
    category=texts("Cafe", "Cafe,Clinic", "Cafe", "Casino"),
    location=(np.zeros(4), np.zeros(4)),
    visitors=np.array([3, 9, 2, 9]),
    is_venue=np.zeros(4, bool),
    users=pd.Index(["bob", "ann"]),
    visits=sparse.csr_array(np.array([[1, 0, 0, 0], [0, 1, 2, 1]])),
    dismissed=pd.DataFrame({"user_id": ["ann"], "poi_id": ["cafe"]}),
)


def judged(*rows, facts=FACTS):
    """For each row, the names of the ways in which it breaks the policy."""
    found = breaches(policy(exclude_categories=["Casino"]), pa.Table.from_pylist(list(rows)), facts)
    names = [" ".join(k[3:] for k, v in vars(found).items() if v[at]) for at in range(len(rows))]
    assert found.any.tolist() == list(map(bool, names))
    return names


def test_a_users_rows_are_judged_by_where_they_have_been():
    expected = {
        ("bob", "cafe"): "",
        ("bob", "clinic"): "exposed",
        ("bob", "rare"): "exposed",
        ("ann", "rare"): "",
        ("ann", "clinic"): "",
        ("ann", "casino"): "closed",
        ("ann", "cafe"): "dismissed",
        ("ann", "nowhere"): "unknown",
        ("newcomer", "cafe"): "",
        ("newcomer", "clinic"): "exposed",
    }
    rows = [{"user_id": user, "poi_id": place} for user, place in expected]
    assert judged(*rows) == list(expected.values())
    assert judged(rows[-1]) == ["exposed"]
    only_ann = replace(FACTS, users=FACTS.users[1:], visits=FACTS.visits[1:], dismissed=None)
    assert judged(rows[3], rows[6], facts=only_ann) == ["", ""]


def test_a_list_for_no_one_user_is_for_strangers_at_both_ends():
    pairs = [("cafe", "cafe"), ("cafe", "rare"), ("clinic", "cafe"), ("casino", "nowhere")]
    rows = [{"poi_id": place, "similar_poi_id": other} for place, other in pairs]
    assert judged(*rows) == ["", "exposed", "exposed", "unknown closed"]
    assert judged({"poi_id": "nowhere", "similar_poi_id": "casino"}) == ["unknown closed"]


def test_a_place_must_pass_with_the_category_in_its_row_and_with_todays():
    def with_categories(*pairs):
        return judged(*({"poi_id": place, "category": category} for place, category in pairs))

    assert with_categories(("clinic", "Cafe"), ("cafe", "Cafe")) == ["exposed", ""]
    assert with_categories(("casino", "Cafe"), ("cafe", "Home")) == ["closed", "exposed"]
    assert with_categories(("cafe", "Casino")) == ["closed"]
    assert judged({"poi_id": "cafe", "similar_poi_id": "cafe", "similar_category": "Home"}) == [
        "exposed"
    ]
