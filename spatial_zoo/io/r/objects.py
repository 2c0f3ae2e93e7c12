"""The values and attributes of the objects in an R file, as `rdata` parses them.

Objects are converted only when asked for, so the functions and fitted models in a saved workspace
are never looked at. Nothing is evaluated.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spatial_zoo.errors import DataError
from spatial_zoo.io.text.decoding import decode_values, decompressed
from spatial_zoo.limits import check_places

if TYPE_CHECKING:
    from rdata.parser import RData, RObject

# The flags with which R marks the encoding of a string.
_LATIN1, _UTF8 = 4, 8
_COMPACT_KINDS = {"compact_intseq": "INT", "compact_realseq": "REAL", "deferred_string": "STR"}


@dataclass(frozen=True, eq=False)
class RValue:
    """An R object, and the encoding of those of its strings that state none."""

    node: "RObject"
    encoding: str | None

    @property
    def kind(self) -> str:
        """R's name for the storage: LGL, INT, REAL, STR, VEC (a list), LIST (of pairs), S4, ..."""
        if self._form is None:
            return self.node.info.type.name
        return _COMPACT_KINDS.get(self._form) or self._wrapped.kind

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """The attributes, which are the slots of an S4 object."""
        node = self.node.attributes if self._form is None else self.node.value[2]
        return {} if node is None else dict(self._child(node).pairs())

    @property
    def classes(self) -> list[str | None]:
        """The classes, from the most specific."""
        return self.attributes["class"].strings() if "class" in self.attributes else []

    def text(self, attribute: str) -> str | None:
        """Return the first string in an attribute, if there is one."""
        value = self.attributes.get(attribute)
        return None if value is None or value.kind != "STR" else next(iter(value.strings()), None)

    def pairs(self) -> Iterator[tuple[str, "RValue"]]:
        """Yield the names and elements of a list. An element with no name has ""."""
        if self.kind == "VEC":
            elements = self.elements()
            names = self.attributes["names"].strings() if "names" in self.attributes else None
            for name, element in zip(names or [""] * len(elements), elements, strict=True):
                yield name or "", element
        node = self.node
        while node.info.type.name == "LIST":
            element, rest = node.value
            yield "" if node.tag is None else self._symbol(node.tag), self._child(element)
            node = rest

    def elements(self) -> list["RValue"]:
        """Return the elements of a list."""
        if self._form is not None:
            return self._wrapped.elements()
        return [self._child(node) for node in self.node.value]

    def numbers(self) -> np.ndarray:
        """Return a numeric or logical vector. NA is NaN in doubles, and masked otherwise."""
        if self._form is None:
            return self.node.value
        if self._form not in _COMPACT_KINDS:
            return self._wrapped.numbers()
        length, start, step = self.node.value[1].value
        check_places(int(length))
        sequence = start + step * np.arange(int(length))
        return sequence.astype(np.int64) if self.kind == "INT" else sequence

    def matrix(self) -> np.ndarray:
        """Return a numeric matrix; a plain vector is one row."""
        shape = self.attributes["dim"].numbers() if "dim" in self.attributes else (1, -1)
        return np.asarray(self.numbers(), dtype=np.float64).reshape(shape, order="F")

    def strings(self) -> list[str | None]:
        """Return a character vector, with None for NA."""
        if self._form == "deferred_string":
            return _as_character(self._wrapped.numbers())
        if self._form is not None:
            return self._wrapped.strings()
        return self._decode(self.node.value)

    @cached_property
    def _form(self) -> str | None:
        """The name of the compact form in which R stored a vector, if it did."""
        is_compact = self.node.info.type.name == "ALTREP"
        return self._symbol(self.node.value[0].value[0]) if is_compact else None

    @property
    def _wrapped(self) -> "RValue":
        if not str(self._form).startswith(("wrap_", "deferred_")):
            raise DataError(
                f"The file stores a vector in a form that needs R ({self._form}). Save it again "
                "with version = 2."
            )
        return self._child(self.node.value[1].value[0])

    def _child(self, node: "RObject") -> "RValue":
        return replace(self, node=node.referenced_object or node)

    def _symbol(self, node: "RObject") -> str:
        return self._decode([self._child(node).node.value])[0] or ""

    def _decode(self, strings: list["RObject"]) -> list[str | None]:
        # R reads what it marks as Latin-1 as Windows-1252.
        stated = {_UTF8: "utf-8", _LATIN1: "cp1252"}
        keys = [(s.value, stated.get(s.info.gp & (_UTF8 | _LATIN1))) for s in strings]
        distinct = [key for key in dict.fromkeys(keys) if key[0] is not None]
        texts: dict[tuple[bytes, str | None], str] = {
            (raw, name): raw.decode(name, "replace") for raw, name in distinct if name
        }
        unmarked = [key for key in distinct if key not in texts]
        decoded = decode_values([raw for raw, _ in unmarked], self.encoding)
        texts.update(zip(unmarked, decoded, strict=True))
        return [texts.get(key) for key in keys]


def parse(content: bytes, encoding: str | None) -> RValue:
    """Return the object that `saveRDS` wrote, or the list of those that `save` wrote."""
    unpacked = decompressed(content)
    try:
        with warnings.catch_warnings():
            # Its warnings are about the file's extension, and parts of functions.
            warnings.filterwarnings("ignore", module="rdata")
            parsed = _parsed(unpacked)
    except (AssertionError, IndexError, NotImplementedError, RecursionError, ValueError) as error:
        cause = str(error) or type(error).__name__
        raise DataError(
            "This is not a whole R data file, or it holds a kind of object that cannot be read "
            f"({cause}). In R, save the data frame alone, with saveRDS."
        ) from error
    return RValue(parsed.object, encoding or parsed.extra.encoding)


def _parsed(content: bytes) -> "RData":
    import rdata

    try:
        # Its own expansion has no limit, cuts 3:1 short and loses NA in as.character(x).
        return rdata.parser.parse_data(content, expand_altrep=False)
    except (NotImplementedError, ValueError):
        # If the second parser fails too, for whatever reason, the first error is the one to tell.
        with suppress(Exception):
            from spatial_zoo.io.r.parser import parse_any

            return parse_any(content)
        raise


def _as_character(numbers: np.ndarray) -> list[str | None]:
    """Spell numbers as R's `as.character` does, which R puts off until they are needed."""
    spell = _spell_double if numbers.dtype.kind == "f" else str
    return [None if x is None or x != x else spell(x) for x in numbers.tolist()]


def _spell_double(number: float) -> str:
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return min(fixed, scientific, key=len).replace("inf", "Inf")
