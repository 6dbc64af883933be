"""The categories that are sensitive by default, as regular expressions for one folded category.

They are words rather than lists of names, since every taxonomy has its own, and adds more. A level
of a hierarchy is a category too, so `Health and Medicine > Anything` is found by its parent.
"""

import re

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
