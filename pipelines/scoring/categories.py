"""Finding categories in a place's text, which may hold several, and the sensitive ones.

The sensitive ones are patterns for one folded category. They are words rather than lists of names,
since every taxonomy has its own, and adds more. A level of a hierarchy is a category too, so
`Health and Medicine > Anything` is found by its parent.
"""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

# Found anywhere, with the spaces taken out: Yelp writes `walkinclinics`.
_STEMS = {
    "homes": "residen(tial|ce)|housing|apartment|condo|dormitor|fraternit|sororit|frathouse"
    "|trailerpark|mobile(home)?park|assistedliving|seniorliving|household(s$)|halfwayhouse"
    "|(retirement|nursing|care|group|rest|childrens|sober)(home|living|communit)|retirement$"
    "|(boarding|rooming|detached|town)house|orphanage|privatevenue",
    "health": "hospital(?!ity)|hospice|clinic|medic(?!i$)|doctor|physician|surge(on|r)|surgical"
    "|healthcare|mentalhealth|health(and|&)|healthcent|healthservice|healthpract|dental|dentist"
    "|odont|iatr|therap|psych(?!ic)|counsel+(ing|or)|rehab|endoscop|retina|ayurved|donor|behaviou?r"
    "|(?<!mix)(?<!astr)(?<!techn)(?<!cosmet)(?<!archae)[oa]log(y|ist)|treatmentcent|drugtreat"
    "|(family|general|nurse)pract|familydr|medcent|internalmed|healthdep|publichealth"
    "|(osteo|naturo|homeo)path|ortho(p|t)|prosthet|optometr|chiropract|acupunct|midwi|doula"
    "|obstetric|obgyn|maternity(?!wear|cloth)|natal|birth(ing)?cent|fertility|abortion|pregnan"
    "|familyplanning|reproductive|lactation|sperm|paternity|genetic|addict|substanceabuse|detox"
    "|recoverycent|suicide|crisis|cancer|dialysis|diagnostic|imaging|ultrasound|lasik|allerg"
    "|(in|out)patient|ambula(nce|tory)|emergency(room|service|care|ward|dep)|urgentcare|blood"
    "|(memory|elder|nursing|palliative|eye|wound)care|skillednursing|nutritionist|dieti[ct]ian"
    "|weightloss|disorder|disease|colonic|earnose|sleepspecial|painmanage|hearingaid|vaccinat"
    "|(lice|cancer|skin)treatment|labtest|laboratorytest|testingcent|disabilit|sanatorium",
    "death": "funeral|mortuar|cremat|cemeter|deathcare|graveyard",
    "religion": "worsh[io]p|church(?!s?chicken)|cathedral|chapel|basilica|mosque|masjid|synagog"
    "|temple|shrine|gurdwara|kingdomhall|monaster|convents?($|and)|prayer|spiritualcent|religio"
    "|ashram|parish",
    "children": "child(rens?)?(day)?care|daycare|preschool|kindergarten|nurseryschool|montessori"
    "|(elementary|primary|middle)(and\\w+)?school|childandyouth|foster|childprotect|babyhatch",
    "sex": "gaybar|lesbian|lgbt|queer|strip(club|tease)|erotic|swinger|brothel|lovehotel|escort"
    "|adult(entertain|store|shop|boutique|theat|cinema)|sex(shop|club)",
    "hardship": "prison|jail|correctional|detention|probation|parole|bailbond|homeless|refugee"
    "|domestic(violence|abuse)|foodbank|soupkitchen|communityfood|reliefservice|familyservice"
    "|social(facilit|service|assistance)|welfare|elderly",
    "politics": "politicalpart|politicalorg|labou?runion|tradeunion",
}
# Found as whole words, since longer ones are harmless.
_WORDS = r"gay|sex|sexual|hiv|aids|std|ivf|abuse|shelters?|nurses?"
# Found only as the whole category, or as the value of an OpenStreetMap tag. The styles of house
# are Gowalla's, `c and mh` is Yelp's counselling, and the numbers are codes of NAICS.
_WHOLE = (
    r"(other - )?home( \(private\))?|house|detached|bungalow|flat|duplex|craftsman|modern|victorian"
    r"|health|c and mh|adult|mission|building=terrace"
    r"|(62[1-4]\d|8131|8122|8141|6111)\d{0,2}|(92214|53111)\d?"
)
SENSITIVE = re.compile("|".join(_STEMS.values()))
SENSITIVE_WORDS = re.compile(rf"\b({_WORDS})\b|(^|=)({_WHOLE})$")
# A category with one of these is not about people, or only sells or teaches something.
HARMLESS = re.compile(
    r"^(animal|pet|veterin|tourism=apartment|bus )|\b(animals?|pets?|veterinar\w+)\b"
    r"|religious ?(items|goods)|health ?(and|&) ?(beauty|fitness|wellness)|amenity=shelter"
)
Parts = tuple[str, ...]
# Between the items of a list, however an export writes one, and the levels of a hierarchy. In
# `Home / Work / Other:Office` the slashes only name a group, so they count only in the last level.
_SEPARATOR = re.compile(r'[,;|:>\[\]{}"\t\n]|/(?![^,;|"]*[:>])')
# The quotes and the outer parentheses of a list that Python, NumPy or R has printed.
_PRINTED_LIST = re.compile(r"""(\[|\{|c?\()\s*['"]""")
_ITS_PUNCTUATION = re.compile(r"^c?\(|\)$|(?<!\w)'|'(?!\w)")
_ESCAPED_LETTER = re.compile(r"\\u([0-9a-fA-F]{4})")


def has_any(texts: np.ndarray, names: Iterable[str]) -> np.ndarray:
    """[text] Whether each text has one of the named categories. A text may be None.

    >>> texts = np.array(['["Bar", "Gay Bar"]', "gay  bar", "Gay Bar Tours", None], object)
    >>> has_any(texts, ["Gay Bar"]).tolist()
    [True, True, False, False]
    """
    wanted = set(map(_parts, names))
    return _by_text(texts, lambda text: bool(_matches(text, wanted)))


def has_sensitive_words(texts: np.ndarray) -> np.ndarray:
    """[text] Whether each text has a category that is sensitive by default. A text may be None.

    >>> has_sensitive_words(np.array(["amenity=hospital", "animal_hospital", "gaybars"])).tolist()
    [True, False, True]
    """

    def is_sensitive(category: str) -> bool:
        found = SENSITIVE.search(re.sub(r"[ '-]", "", category)) or SENSITIVE_WORDS.search(category)
        return bool(found) and not HARMLESS.search(category)

    return _by_text(texts, lambda text: any(map(is_sensitive, _parts(text))))


def kinds_of(texts: np.ndarray) -> sparse.csr_array:
    """[text, kind] 1 for each category that a text holds. A text may be None."""
    code, distinct = pd.factorize(texts)
    parts = pd.Series([set(_parts(text)) for text in distinct], dtype=object).explode().dropna()
    kind, kinds = pd.factorize(parts)
    shape = len(distinct) + 1, len(kinds)  # The code of None is -1, which takes the last row.
    return sparse.csr_array((np.ones(len(kind), np.int32), (parts.index, kind)), shape)[code]


def unmatched(texts: np.ndarray, names: Sequence[str]) -> list[str]:
    """The named categories that no text has."""
    wanted = set(map(_parts, names))
    known = {name for text in pd.factorize(texts)[1] for name in _matches(text, wanted)}
    return [name for name in names if _parts(name) not in known]


def fold(text: str) -> str:
    """The text without what may differ between two spellings of one category."""
    return " ".join(text.replace("\u2019", "'").casefold().split())


def _by_text(texts: np.ndarray, test: Callable[[str], bool]) -> np.ndarray:
    code, distinct = pd.factorize(texts)
    return np.array([*map(test, distinct), False])[code]  # The code of None is -1.


def _matches(text: str, wanted: set[Parts]) -> set[Parts]:
    """A name matches a run of the text's parts, since it may have a separator in it too."""
    parts = _parts(text) if wanted else ()
    lengths = set(map(len, wanted)) - {0}
    return wanted & {parts[at : at + length] for length in lengths for at in range(len(parts))}


def _parts(text: str) -> Parts:
    """
    >>> _parts("{Hospital,Emergency Room,}"), _parts("['place_of_worship' 'Bar']")
    (('hospital', 'emergency room'), ('place of worship', 'bar'))
    """
    text = _ESCAPED_LETTER.sub(lambda found: chr(int(found[1], 16)), text)
    text = text.replace("\\", "").replace("_", " ").strip()
    if _PRINTED_LIST.match(text):
        text = _ITS_PUNCTUATION.sub(",", text)
    parts = (fold(part).strip("' ") for part in _SEPARATOR.split(text))
    return tuple(part for part in parts if part)
