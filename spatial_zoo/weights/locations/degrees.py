"""Recognise longitude and latitude, by the names of two columns or by their values."""

import re

import numpy as np

_LONGITUDE = "longitudine|longitude|longitud|long|lng|lon"
_LATITUDE = "latitudine|latitude|latitud|latt|lat"
_FOREIGN_LONGITUDE = "l(?:ä|ae)nge(?:ngrad)?|lengtegraad|долгота|经度|経度|經度|경도"
_FOREIGN_LATITUDE = "breite(?:ngrad)?|breedtegraad|широта|纬度|緯度|위도"
# Nearer the equator, degrees are within 6% of planar and look like any small numbers.
_DISTORTED = 20
_SAMPLE = 10_000


def named_as_degrees(x: object, y: object) -> bool:
    """Whether the first column is named like a longitude and the second like a latitude."""
    east, north = f"{_LONGITUDE}|{_FOREIGN_LONGITUDE}", f"{_LATITUDE}|{_FOREIGN_LATITUDE}"
    if _has_word(x, east) and _has_word(y, north):
        return True
    # Run into other letters, as in INTPTLON and INTPTLAT, the words count if the rest agrees.
    return not _stems(x, f"x?(?:{east})x?").isdisjoint(_stems(y, f"y?(?:{north})y?"))


def plainly_named_as_degrees(x: object, y: object) -> bool:
    """Whether the names leave no doubt, so that values out of range are a mistake."""
    return _has_word(x, _LONGITUDE) and _has_word(y, _LATITUDE)


def latitude_first(first: object, second: object) -> bool:
    """Whether two columns that hold degrees are named in the order north, east."""
    north = _has_word(first, f"{_LATITUDE}|y|ycoord|coordy|north|northing")
    east = _has_word(second, f"{_LONGITUDE}|x|xcoord|coordx|east|easting")
    return (north and east) or named_as_degrees(second, first)


def could_be_degrees(xy: np.ndarray) -> bool:
    """Whether the values could be degrees, in either order, that a plane would distort."""
    return _could_be_degrees(*xy.T) or _could_be_degrees(*xy.T[::-1])


def _could_be_degrees(lon: np.ndarray, lat: np.ndarray) -> bool:
    if np.abs(lat).max() > 90 or lon.min() < -180 or lon.max() > 360:
        return False
    if np.abs(lat).min() >= _DISTORTED:
        return True
    # Quantiles, so that a few stray places decide nothing.
    sample = np.column_stack([lon, lat])[:: 1 + len(lon) // _SAMPLE]
    if np.quantile(np.abs(sample[:, 1]), 0.75) < _DISTORTED:
        return False
    low, high = np.quantile(sample, [0.05, 0.95], axis=0, method="nearest")
    worldwide = low[0] < -60 and high[0] > 90
    # Small planar coordinates start from their origin, or surround it.
    margin = (high - low) / 4
    around_origin = ((low - margin <= 0) & (high + margin >= 0)).all()
    return bool(worldwide or not around_origin)


def _has_word(name: object, words: str) -> bool:
    parted = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name))
    pattern = re.compile(f"(?<![a-z])(?:{words})(?![a-z])", re.IGNORECASE)
    return bool(pattern.search(str(name)) or pattern.search(parted))


def _stems(name: object, words: str) -> set[tuple[str, str]]:
    """Return what stands before and after each of the `words` in a name."""
    text = str(name).lower()
    return {(text[: found.start()], text[found.end() :]) for found in re.finditer(words, text)}
