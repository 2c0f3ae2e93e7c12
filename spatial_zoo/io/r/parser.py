"""Parse the kinds of R object at which `rdata` stops, though any workspace may hold them.

This extends classes that are private to `rdata`, so it is imported only once that has failed.
"""

import re
from collections.abc import Callable

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser, parse_r_object_info
from rdata.parser._xdr import ParserXDR

_WEAK_REFERENCE, _RAW = 23, 24
# No table needs these, so each is read as a type that is stored alike: a package as a namespace,
# the base namespace as the global environment, and an unbound value as a missing argument.
_STORED_ALIKE = {248: 249, 250: 253, 252: 251}
_START = re.compile(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n")


class _MoreTypes(Parser):
    """Looks at each object's type before `rdata` does."""

    _put_back: int | None = None

    def parse_int(self) -> int:
        value, self._put_back = self._put_back, None
        return super().parse_int() if value is None else value

    def parse_R_object(
        self,
        reference_list: list[RObject] | None = None,
        bytecode_rep_list: list[RObject | None] | None = None,
        info_int: int | None = None,
    ) -> RObject:
        if info_int is not None and RObjectType(info_int) in BYTECODE_SPECIAL_SET:
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        flags = self.parse_int()
        kind = flags & 0xFF
        if kind not in (_WEAK_REFERENCE, _RAW):
            self._put_back = _STORED_ALIKE.get(flags, flags)
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        found = RObject(parse_r_object_info(flags), value=None, attributes=None)
        if kind == _RAW:
            self._skip_bytes(self.parse_int())
        elif reference_list is not None:
            reference_list.append(found)
        if found.info.attributes:
            found.attributes = self.parse_R_object(reference_list, bytecode_rep_list)
        return found

    def _skip_bytes(self, count: int) -> None:
        self.parse_string(count)


class _Portable(_MoreTypes, ParserXDR):
    """R's usual format."""


class _Native(_MoreTypes, ParserBinary):
    """The format that ``xdr = FALSE`` writes."""


class _Text(_MoreTypes, ParserASCII):
    """The format that ``ascii = TRUE`` writes, which gives each byte a line."""

    def _skip_bytes(self, count: int) -> None:
        for _ in range(count):
            if not self.file.readline():
                raise ValueError("it ends within a raw vector")


_PARSERS: dict[bytes, Callable[..., Parser]] = {b"X": _Portable, b"B": _Native, b"A": _Text}


def parse_any(content: bytes) -> RData:
    """Parse an uncompressed file. Raw vectors keep their attributes, and not their bytes."""
    if (start := _START.match(content)) is None:
        raise ValueError("unknown format")
    kind = _PARSERS[start[1]]
    body = memoryview(content)[start.end() :]
    parser = kind(body, expand_altrep=False, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    parsed: RData = parser.parse_all()
    parser.check_complete()
    return parsed
