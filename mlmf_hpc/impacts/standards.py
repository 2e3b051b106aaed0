"""The columns that building files are known to have: in plain words, and in NSI, Hazus, Delft-FIAT and OED.

Names are as `names.squashed` gives them, in order of preference.
"""

import re

COLUMNS = {
    "value": (
        *("value", "exposure", "worth", "cost"),
        "valstruct",  # NSI
        *("bldgcost", "buildingcost"),  # Hazus
        *("maxdamagestructure", "maxpotentialdamagestructure"),  # Delft-FIAT
        "buildingtiv",  # OED
        *("structurevalue", "buildingvalue", "valuestructure", "replacementvalue", "replacementcost"),
    ),
    "contents": (
        "valcont",
        "contentcost",
        *("maxdamagecontent", "maxpotentialdamagecontent"),
        "contentstiv",
        *("contents", "content", "contentsvalue", "contentvalue", "valuecontents", "valuecontent"),
    ),
    "type": (
        *("type", "class", "category", "curve"),
        *("occtype", "stdamcat"),
        *("bldgdamagefnid", "occ", "occupancy", "occupancyclass"),
        *("fndamagestructure", "damagefunctionstructure", "secondaryobjecttype", "primaryobjecttype"),
        "occupancycode",
        *("buildingtype", "use", "landuse"),
    ),
    "contents_type": ("contdamagefnid", "cddfid", "fndamagecontent", "damagefunctioncontent"),
    "floor": (
        "foundht",
        "firstfloorht",
        *("groundflht", "groundfloorheight"),
        *("firstfloorheight", "floorheight", "foundationheight", "ffh"),
    ),
    "area": ("area", "floorarea", "footprintarea", "footprint", "sqft"),
}
# Pairs of coordinates, besides those that a model's output may have.
COORDINATES = (
    ("long", "lat"),
    ("lng", "lat"),
    ("xcoord", "ycoord"),
    ("xcoordinate", "ycoordinate"),
    ("pointx", "pointy"),
)
# Columns of well-known text, such as POINT (1 2).
SHAPES = "geometry", "wkt", "geom", "thegeom"

# Hazus numbers the curves of contents by themselves, so these mean nothing among those of structures.
OWN_NUMBERS_OF_CONTENTS = "contdamagefnid", "cddfid"
# The NSI and Hazus define these as feet.
FLOORS_IN_FEET = "foundht", "firstfloorht"
# Delft-FIAT has its unit in the settings, and not in the table.
FLOORS_IN_ANY_UNIT = "groundflht", "groundfloorheight"
# The NSI's x and y are degrees, and Hazus's areas square feet. A file is theirs if it has these columns.
OF_NSI = {"valstruct", "occtype"}
OF_HAZUS = {"firstfloorht"}
# OED gives each row's unit as a code. Without that column, it is the first.
OF_OED = {"buildingtiv"}
OED_LENGTHS = {1: "ft", 2: "m"}
OED_AREAS = {11: "ft2", 12: "m2"}

# Columns of numbers that would change the damage if they meant what their names suggest.
LIKE_A_VALUE = re.compile(r"^val|value|cost|tiv$|worth|price|^max.*damage|^contents?$")
LIKE_A_FLOOR = re.compile(r"^floor$|floor.*(h|elev|level)|^ff[ehl]|found.*(ht|height)|flht|threshold|plinth|doorstep")
LIKE_AN_AREA = re.compile(r"area|^sqft|footprint")
LIKE_A_COUNT = re.compile(r"^(count|n|quantity|(numberof|num|n)?(buildings|dwellings|houses|properties))$")
