"""Reading the vectors and lists in R's .rda and .rds files, binary or text, of versions 2 and 3.

R serialises each object as an integer of flags, whose lowest byte is the object's type, then its
content, and then any attributes. Real `ratetable` objects also carry a compiled function and its
environments, on which the rdata package fails (1.1.0). Those are read past here, and never run.
"""

import io
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netsurv_sk._core.errors import InputError

# R's codes for the types of object.
SYMBOL = 1
PAIRLISTS = (2, 3, 5, 6, 17)  # pair lists, closures, promises, calls and the dots
ENVIRONMENT = 4
PRIMITIVE_FUNCTIONS = (7, 8)
STRING = 9
# Logical, integer, double, complex and raw vectors.
NUMERIC_DTYPES = {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16", 24: "u1"}
CHARACTER_VECTOR = 16
LISTS = (19, 20)
BYTECODE = 21
EXTERNAL_POINTER = 22
WEAK_REFERENCE = 23
S4_OBJECT = 25
COMPACT_VECTOR = 238  # R's ALTREP
NAMED_ENVIRONMENTS = (247, 248, 249)  # such as a package's, which are stored by name alone
CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment, and the like
BACK_REFERENCE = 255
# The codes for the parts of a call within bytecode.
CALLS, CALLS_WITH_ATTRIBUTES = (2, 6), (239, 240)
REPEATED_CALL, CALL_TO_BE_REPEATED = 243, 244
# The bits of the flags.
TYPE_BITS, HAS_ATTRIBUTES, HAS_TAG, IS_LATIN_1 = 255, 1 << 9, 1 << 10, 1 << 14

ESCAPES = bytes.maketrans(b"abtnvfr", b"\a\b\t\n\v\f\r")
MAX_EXPANDED = 10**6  # the numbers that all of a file's compact ranges may stand for


@dataclass
class RValue:
    """A vector or list, and its attributes."""

    value: Any
    attributes: dict[str, Any] = field(default_factory=dict)

    def get(self, name: str, default: Any = None) -> Any:
        """Return the value of the attribute `name`, or the `default` if there is none."""
        return self.attributes[name].value if name in self.attributes else default


def read_objects(data: bytes) -> dict[str, Any]:
    """Return the objects of an .rda file by name, or the one object of an .rds file under ""."""
    file = io.BytesIO(data)
    is_rda = data.startswith(b"RD")
    if is_rda:
        file.readline()
    reader = {b"X": _BinaryReader, b"A": _TextReader}[file.readline().strip()](file)
    format_version = reader.integer()
    reader.integer()  # the version of R that wrote it
    reader.integer()  # the oldest version that can read it
    if format_version == 3:
        reader.string(reader.integer())  # the name of the writer's encoding
    content = reader.item()
    return dict(content or []) if is_rda else {"": content}


class _BinaryReader:
    """Reads objects one after another from R's big-endian format, XDR."""

    def __init__(self, file: io.BytesIO) -> None:
        self.file = file
        self.referable: list[Any] = []  # the symbols and environments so far, in order
        self.numbers_left = MAX_EXPANDED

    def string(self, length: int) -> bytes:
        data = self.file.read(max(length, 0))  # a missing string has the length -1
        if len(data) < length:
            raise EOFError("the R data end too soon")
        return data

    def integer(self) -> int:
        return int.from_bytes(self.string(4), "big", signed=True)

    def numbers(self, count: int, dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(self.string(count * dtype.itemsize), dtype)

    def item(self, flags: int | None = None) -> Any:
        """Read one object, whose `flags` may have been read already.

        A string or symbol comes back as str, a pair list as a list of (tag, value), a vector or
        list as an `RValue`, and an environment as None.
        """
        flags = self.integer() if flags is None else flags
        kind = flags & TYPE_BITS
        if kind in CONSTANTS:
            return None
        if kind == BACK_REFERENCE:
            # Its number counts from 1, and is packed into the flags if it fits there.
            return self.referable[((flags >> 8) or self.integer()) - 1]
        if kind in PAIRLISTS:
            return self._pairlist(flags)
        if kind == COMPACT_VECTOR:
            return self._compact_vector()
        if kind == SYMBOL:
            self.referable.append(self.item())
            return self.referable[-1]
        if kind in NAMED_ENVIRONMENTS:
            self.integer()
            self._skip(self.integer())  # the strings that name it
            self.referable.append(None)
            return None
        if kind == ENVIRONMENT:
            self.referable.append(None)  # first, since its content may refer to it
            self.integer()  # whether it is locked
            self._skip(4)  # its enclosure, frame, hash table and attributes
            return None
        if kind in (EXTERNAL_POINTER, WEAK_REFERENCE):
            self.referable.append(None)
        value = self._content(kind, flags)
        attributes = dict(self.item()) if flags & HAS_ATTRIBUTES else {}
        return value if kind == STRING else RValue(value, attributes)

    def _content(self, kind: int, flags: int) -> Any:
        """Read what stands between an object's flags and its attributes."""
        if kind == STRING or kind in PRIMITIVE_FUNCTIONS:
            encoding = "latin-1" if flags & IS_LATIN_1 else "utf-8"
            return self.string(self.integer()).decode(encoding, "replace")
        if kind in NUMERIC_DTYPES:
            return self.numbers(self.integer(), np.dtype(NUMERIC_DTYPES[kind]))
        if kind == CHARACTER_VECTOR or kind in LISTS:
            return [self.item() for _ in range(self.integer())]
        if kind == BYTECODE:
            self.integer()  # how many of its calls are repeated
            self._skip_bytecode()
        elif kind == EXTERNAL_POINTER:
            self._skip(2)
        elif kind not in (WEAK_REFERENCE, S4_OBJECT):
            raise InputError(f"It holds an R object of an unknown type, {kind}.")
        return None

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _pairlist(self, flags: int) -> list[tuple[Any, Any]]:
        """Read a linked list in a loop, since recursion would overflow on a long one."""
        pairs = []
        while flags & TYPE_BITS in PAIRLISTS:
            if flags & HAS_ATTRIBUTES:
                self._skip(1)
            tag = self.item() if flags & HAS_TAG else None
            pairs.append((tag, self.item()))
            flags = self.integer()
        last = self.item(flags)
        if last is not None:
            pairs.append((None, last))
        return pairs

    def _compact_vector(self) -> RValue:
        """Expand R's compact forms of ranges, of numbers as strings, and of wrapped vectors."""
        form = self.item()[0][1]
        state = self.item()
        attributes = dict(self.item() or [])
        if form in ("compact_intseq", "compact_realseq"):
            count, start, step = state.value
            # No axis is long enough to be cut here, and other objects are never looked at.
            count = min(max(int(count), 0), 10**5, max(self.numbers_left, 200))
            self.numbers_left -= count
            return RValue(start + step * np.arange(count), attributes)
        wrapped = (state[0][1] if isinstance(state, list) else state.value[0]).value
        if form == "deferred_string":
            wrapped = [f"{number:.15g}" for number in wrapped]
        return RValue(wrapped, attributes)

    def _skip_bytecode(self) -> None:
        self._skip(1)  # the instructions, which are followed by their constants
        for _ in range(self.integer()):
            kind = self.integer()
            if kind == BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        """Read past one constant of bytecode. A call is a linked list in a format of its own."""
        while kind in (*CALLS, *CALLS_WITH_ATTRIBUTES, CALL_TO_BE_REPEATED):
            if kind == CALL_TO_BE_REPEATED:
                self.integer()  # the number by which it will be referred to
                kind = self.integer()
            self._skip(2 if kind in CALLS_WITH_ATTRIBUTES else 1)  # any attributes, and its tag
            self._skip_constant(self.integer())
            kind = self.integer()
        if kind == REPEATED_CALL:
            self.integer()
        else:
            self._skip(1)


class _TextReader(_BinaryReader):
    """Reads what ``ascii = TRUE`` writes: the same items, each number or string on its own line."""

    def _line(self) -> bytes:
        line = self.file.readline()
        if not line:
            raise EOFError("the R data end too soon")
        return line.strip()

    def string(self, length: int) -> bytes:
        if length < 0:
            return b""
        return re.sub(rb"\\([0-3][0-7]{2}|.)", _unescaped, self._line())

    def integer(self) -> int:
        line = self._line()
        return -(2**31) if line == b"NA" else int(line)

    def numbers(self, count: int, dtype: np.dtype) -> np.ndarray:
        if dtype.kind == "i":
            return np.array([self.integer() for _ in range(count)], dtype)
        if dtype.kind == "u":
            return np.array([int(self._line(), 16) for _ in range(count)], dtype)
        # A complex number takes two lines.
        lines = (self._line().decode() for _ in range(count * dtype.itemsize // 8))
        values = [float.fromhex(n) if "x" in n else float(n.replace("NA", "nan")) for n in lines]
        return np.array(values, ">f8").view(dtype)


def _unescaped(escape: re.Match[bytes]) -> bytes:
    """Return the byte that follows a backslash as three octal digits, or as one letter."""
    code = escape[1]
    return bytes([int(code, 8)]) if len(code) > 1 else code.translate(ESCAPES)
