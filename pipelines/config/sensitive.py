"""The default of `recommend.sensitive_categories`, as Foursquare and Gowalla name them."""

HOMES = [
    "Home", "Home (private)", "Residence", "Residential Building (Apartment / Condo)", "Apartment",
    "Apartment or Condo", "Condo", "Housing Development", "Trailer Park", "Assisted Living",
    "Craftsman", "Duplex", "Modern", "Victorian", "Other - Home", "Dormitory", "Frat House",
    "College Residence Hall", "Fraternity House", "Sorority House", "Homeless Shelter",
]  # fmt: skip
MEDICAL = [
    "Medical Center", "Hospital", "Hospital Ward", "Emergency Room", "Urgent Care Center", "Clinic",
    "Doctor's Office", "Dentist's Office", "Doctor", "Dentist", "Eye Doctor", "Medical Lab",
    "Maternity Clinic", "Mental Health Office", "Rehab Center", "Physical Therapist",
    "Chiropractor", "Other - Medical", "Funeral Home",
]  # fmt: skip
WORSHIP = [
    "Church", "Contemporary Church", "Historic Church", "Mosque", "Synagogue", "Temple", "Shrine",
    "Buddhist Temple", "Hindu Temple", "Sikh Temple", "Kingdom Hall", "Monastery", "Mission",
    "Prayer Room", "Spiritual Center", "Place of Worship", "Other - Place of Worship",
]  # fmt: skip
CHILDREN = ["Daycare", "Preschool", "Nursery School", "Elementary School", "Middle School"]
OTHERS = ["Gay Bar", "Strip Club", "Adult Boutique", "Prison"]
SENSITIVE_CATEGORIES = [*HOMES, *MEDICAL, *WORSHIP, *CHILDREN, *OTHERS]
