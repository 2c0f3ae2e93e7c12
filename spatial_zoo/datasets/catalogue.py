"""What each example data set is, and which files hold it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Download:
    """A published file that may not ship. In an archive, the table is the file `member`."""

    url: str
    sha256: str
    member: str | None = None

    @property
    def name(self) -> str:
        """The file's name, in the cache or in the user's folder."""
        return self.url.rpartition("/")[2]


@dataclass(frozen=True)
class Dataset:
    """One example. Its files lie in the examples folder of libpysal, or else in ``data``.

    Without a `graph` file, the neighbours are the cells of a `lattice`, or the polygons that touch.
    With a `download`, the `table` and `graph` are files that the user may hold in its place.

    A panel has a `time`. Its `table` has a column for each period, and the `formula` goes with its
    `fixed_effects` and `dynamic`.
    """

    rows: int
    description: str
    source: str
    formula: str
    table: str
    id: str
    graph: str | None
    crs: str | None = None
    lattice: bool = False
    in_libpysal: bool = False
    download: Download | None = None
    time: str | None = None
    fixed_effects: str | None = None
    dynamic: bool = False

    @property
    def downloaded(self) -> bool:
        """Whether its first use needs a network."""
        return self.download is not None

    @property
    def listed(self) -> dict[str, object]:
        """What a list of the examples says of it."""
        keys = ("rows", "description", "source", "formula", "downloaded")
        return {key: getattr(self, key) for key in keys}


_BOSTON_TERMS = (
    "CRIM + ZN + INDUS + CHAS + I(NOX**2) + I(RM**2) + AGE + log(DIS) + log(RAD) + TAX + PTRATIO"
    " + log(LSTAT)"
)
_BOSTON_SOURCE = "Harrison and Rubinfeld (1978), Gilley and Pace (1996), Bivand (2017); spData"

CATALOGUE = {
    "baltimore": Dataset(
        rows=211,
        description="House sales in Baltimore, 1978",
        source="Dubin (1992); libpysal",
        formula="log(PRICE) ~ NROOM + NBATH + AGE + log(SQFT) + log(LOTSZ)",
        table="baltim/baltim.shp",
        id="STATION",
        graph="baltim/baltim_q.gal",
        in_libpysal=True,
    ),
    "boston": Dataset(
        rows=506,
        description="House values and air pollution in Boston census tracts, 1970",
        source=_BOSTON_SOURCE,
        formula=f"log(CMEDV) ~ {_BOSTON_TERMS}",
        table="boston.parquet",
        id="id",
        graph="boston.gal",
    ),
    "boston_zones": Dataset(
        rows=94,
        description="The Boston tracts merged into the zones of the air-pollution model",
        source=_BOSTON_SOURCE,
        formula=f"log(median) ~ {_BOSTON_TERMS}",
        table="boston_zones.parquet",
        id="id",
        graph="boston_zones.gal",
    ),
    "columbus": Dataset(
        rows=49,
        description="Residential burglaries and vehicle thefts in Columbus, Ohio, 1980",
        source="Anselin (1988); libpysal",
        formula="CRIME ~ INC + HOVAL",
        table="columbus/columbus.shp",
        id="POLYID",
        graph="columbus/columbus.gal",
        in_libpysal=True,
    ),
    "glasgow": Dataset(
        rows=270,
        description="House prices in the zones of Glasgow, 2008 (downloaded on first use)",
        source="Scottish Government; Duncan Lee's R package CARBayes 4.0, GPL 2 or later",
        formula="log(price) ~ rooms + log(crime) + sales + log(driveshop) + type",
        table="glasgow.gpkg",
        id="area_id",
        graph="glasgow_queen.gal",
        crs="EPSG:27700",
        download=Download(
            "https://raw.githubusercontent.com/cran/CARBayes/"
            "9e66417ed502bdf67da9d686aaa45672d0c9d242/data/spatialhousedata.rda",
            "58c0558b23cfeb2d41075e8f0c66462861d170c64a0164f7c2bd8de4d40f76eb",
        ),
    ),
    "lucas": Dataset(
        rows=25_357,
        description="House sales in Lucas County, Ohio, 1993 to 1998",
        source="LeSage's Spatial Econometrics Toolbox; spData",
        formula=(
            "log(price) ~ age + I(age**2) + I(age**3) + log(lotsize) + rooms + log(TLA) + beds"
            " + C(syear)"
        ),
        table="lucas.parquet",
        id="sale_id",
        graph="lucas.gal",
    ),
    "sids": Dataset(
        rows=100,
        description="Births and sudden infant deaths in North Carolina counties",
        source="Cressie (1993); libpysal",
        formula="SIDR74 ~ NWR74",
        table="sids2/sids2.shp",
        id="FIPSNO",
        graph="sids2/sids2.gal",
        # The shapefile is in degrees and states no datum. NAD27 is a convention.
        crs="EPSG:4267",
        in_libpysal=True,
    ),
    "south": Dataset(
        rows=1_412,
        description="Homicides in southern US counties, 1960 to 1990 (downloaded on first use)",
        source="Baller, Anselin, Messner, Deane and Hawkins (2001); GeoDa Center",
        formula="HR80 ~ RD80 + PS80 + MA80 + DV80 + UE80",
        table="south.gpkg",
        id="FIPSNO",
        graph="south_queen.gal",
        crs="EPSG:4326",
        # As the package geodatasets 2026.11.0 records it, double slash and all.
        download=Download(
            "https://geodacenter.github.io/data-and-lab//data/south.zip",
            "8f151d99c643b187aad37cfb5c3212353e1bc82804a4399a63de369490e56a7a",
            member="south/south.gpkg",
        ),
    ),
    "tokyo": Dataset(
        rows=262,
        description="Deaths at working age in the municipalities around Tokyo, 1990",
        source="Nakaya, Fotheringham, Brunsdon and Charlton (2005); libpysal",
        formula="log(db2564 / eb2564) ~ OCC_TEC + OWNH + POP65 + UNEMP",
        table="tokyo/tokyomet262.shp",
        id="AreaID",
        graph=None,
        in_libpysal=True,
    ),
    "us_income": Dataset(
        rows=3_888,
        description="Income per head in 48 US states, each year from 1929 to 2009",
        source="US Bureau of Economic Analysis; libpysal",
        formula="log(income) ~ 1",
        table="us_income/usjoin.csv",
        id="state",
        graph="us_income/states48.gal",
        crs="EPSG:4269",
        in_libpysal=True,
        time="year",
        fixed_effects="both",
        dynamic=True,
    ),
    "wheat": Dataset(
        rows=500,
        description="Grain yield of wheat plots on a 20 by 25 lattice",
        source="Mercer and Hall (1911); spData",
        formula="grain ~ 1",
        table="wheat.parquet",
        id="plot_id",
        graph=None,
        lattice=True,
    ),
}
