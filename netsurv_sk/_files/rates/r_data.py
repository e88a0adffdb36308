"""The vectors and lists in R's .rda and .rds files (XDR or text, versions 2 and 3).

Real `ratetable` objects carry a compiled function and its environments, on which the rdata
package fails (1.1.0). Those are read past here, never run.
"""

import io
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netsurv_sk._core.errors import InputError

SYMBOL, ENVIRONMENT, STRING, STRINGS, BYTECODE, POINTER, WEAK, S4 = 1, 4, 9, 16, 21, 22, 23, 25
ALTREP, SHARED_CALL, NEW_SHARED_CALL, REFERENCE = 238, 243, 244, 255
PAIRS, PRIMITIVES, LISTS, NAMED = (2, 3, 5, 6, 17), (7, 8), (19, 20), (247, 248, 249)
CONSTANTS = (241, 242, 250, 251, 252, 253, 254)
ESCAPES = bytes.maketrans(b"abtnvfr", b"\a\b\t\n\v\f\r")
MOST_EXPANDED = 10**6  # numbers that all of a file's compact forms may stand for
NUMBERS = {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16", 24: "u1"}


@dataclass
class RValue:
    """A vector or list, and its attributes."""

    value: Any
    attributes: dict[str, Any] = field(default_factory=dict)

    def get(self, name: str, default: Any = None) -> Any:
        return self.attributes[name].value if name in self.attributes else default


def read_objects(data: bytes) -> dict[str, Any]:
    """The named objects of an .rda file, or the one object of an .rds file under ''."""
    file, named = io.BytesIO(data), data.startswith(b"RD")
    if named:
        file.readline()
    reader = {b"X": _Reader, b"A": _TextReader}[file.readline().strip()](file)
    version, _, _ = reader.integer(), reader.integer(), reader.integer()
    if version == 3:
        reader.string(reader.integer())
    content = reader.item()
    return dict(content or []) if named else {"": content}


class _Reader:
    def __init__(self, file: io.BytesIO) -> None:
        self.file = file
        self.known: list[Any] = []  # what later references can point to
        self.room = MOST_EXPANDED

    def string(self, count: int) -> bytes:
        data = self.file.read(max(count, 0))
        if len(data) < count:
            raise EOFError("the R data end too soon")
        return data

    def integer(self) -> int:
        return int.from_bytes(self.string(4), "big", signed=True)

    def numbers(self, count: int, dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(self.string(count * dtype.itemsize), dtype)

    def item(self, flags: int | None = None) -> Any:
        flags = self.integer() if flags is None else flags
        kind = flags & 255
        if kind in CONSTANTS:
            return None
        if kind == REFERENCE:
            return self.known[((flags >> 8) or self.integer()) - 1]
        if kind in PAIRS:
            return self._pairs(flags)
        if kind == ALTREP:
            return self._compact()
        if kind == SYMBOL:
            self.known.append(self.item())
            return self.known[-1]
        if kind in NAMED:
            self.integer()
            self._skip(self.integer())
        if kind in (*NAMED, ENVIRONMENT, POINTER, WEAK):
            self.known.append(None)
        if kind == ENVIRONMENT:
            self.integer()
            self._skip(4)
        if kind in (*NAMED, ENVIRONMENT):
            return None
        value = self._content(kind, flags)
        attributes = dict(self.item()) if flags & 512 else {}
        return value if kind == STRING else RValue(value, attributes)

    def _content(self, kind: int, flags: int) -> Any:
        if kind == STRING or kind in PRIMITIVES:
            latin1 = flags >> 12 & 4
            return self.string(self.integer()).decode("latin-1" if latin1 else "utf-8", "replace")
        if kind in NUMBERS:
            return self.numbers(self.integer(), np.dtype(NUMBERS[kind]))
        if kind == STRINGS or kind in LISTS:
            return [self.item() for _ in range(self.integer())]
        if kind == BYTECODE:
            self.integer()
            self._bytecode()
        elif kind == POINTER:
            self._skip(2)
        elif kind not in (WEAK, S4):
            raise InputError(f"It holds an R object of an unknown type, {kind}.")
        return None

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _pairs(self, flags: int) -> list[tuple[Any, Any]]:
        pairs = []
        while flags & 255 in PAIRS:
            self._skip(bool(flags & 512))
            pairs.append((self.item() if flags & 1024 else None, self.item()))
            flags = self.integer()
        if (last := self.item(flags)) is not None:
            pairs.append((None, last))
        return pairs

    def _compact(self) -> RValue:
        """R's compact forms of ranges, of numbers as strings, and of wrapped vectors."""
        name, state, attributes = self.item()[0][1], self.item(), dict(self.item() or [])
        if name in ("compact_intseq", "compact_realseq"):
            count, start, step = state.value
            # No axis is this long, and other objects are never looked at.
            count = min(max(int(count), 0), 10**5, max(self.room, 200))
            self.room -= count
            return RValue(start + step * np.arange(count), attributes)
        inner = (state[0][1] if isinstance(state, list) else state.value[0]).value
        if name == "deferred_string":
            inner = [f"{number:.15g}" for number in inner]
        return RValue(inner, attributes)

    def _bytecode(self) -> None:
        self.item()
        for _ in range(self.integer()):
            kind = self.integer()
            if kind == BYTECODE:
                self._bytecode()
            else:
                self._call(kind)

    def _call(self, kind: int) -> None:
        while kind in (2, 6, 239, 240, NEW_SHARED_CALL):
            if kind == NEW_SHARED_CALL:
                _, kind = self.integer(), self.integer()
            self._skip(2 if kind in (239, 240) else 1)  # its attributes, if any, and its tag
            self._call(self.integer())
            kind = self.integer()
        _ = self.integer() if kind == SHARED_CALL else self.item()


class _TextReader(_Reader):
    """What ``ascii = TRUE`` writes: the same items, each number or string on its own line."""

    def _line(self) -> bytes:
        if not (line := self.file.readline()):
            raise EOFError("the R data end too soon")
        return line.strip()

    def string(self, count: int) -> bytes:
        if count < 0:
            return b""
        escape = rb"\\([0-3][0-7]{2}|.)"
        return re.sub(escape, lambda found: _unescaped(found[1]), self._line())

    def integer(self) -> int:
        return -(2**31) if (line := self._line()) == b"NA" else int(line)

    def numbers(self, count: int, dtype: np.dtype) -> np.ndarray:
        if dtype.kind == "i":
            return np.array([self.integer() for _ in range(count)], dtype)
        if dtype.kind == "u":
            return np.array([int(self._line(), 16) for _ in range(count)], dtype)
        lines = (self._line().decode() for _ in range(count * dtype.itemsize // 8))
        values = [float.fromhex(n) if "x" in n else float(n.replace("NA", "nan")) for n in lines]
        return np.array(values, ">f8").view(dtype)


def _unescaped(code: bytes) -> bytes:
    return bytes([int(code, 8)]) if code[1:] else code.translate(ESCAPES)
