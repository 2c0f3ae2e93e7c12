"""What each example data set is, and which files hold it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dataset:
    """One example. Its files lie in the examples folder of libpysal, or else in ``data``.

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
    in_libpysal: bool = False
    time: str | None = None
    fixed_effects: str | None = None
    dynamic: bool = False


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
        description="Crime in the neighbourhoods of Columbus, Ohio, 1980",
        source="Anselin (1988); libpysal",
        formula="CRIME ~ INC + HOVAL",
        table="columbus/columbus.shp",
        id="POLYID",
        graph="columbus/columbus.gal",
        in_libpysal=True,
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
        # The shapefile is in degrees but does not say so.
        crs="EPSG:4267",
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
    ),
}
