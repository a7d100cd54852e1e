"""The table in a MATLAB file: a matrix, or vectors of one length."""

import io
import itertools
import re
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import units
from mfcjax.files.cells import MAX_COLUMNS, number_text
from mfcjax.files.choice import find, listing
from mfcjax.files.names import Column
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import MAX_SAMPLES
from mfcjax.files.table import Row, TextTable

SIGNATURE = re.compile(
    rb"(?s)MATLAB .{117}(\0[\1\2]IM|[\1\2]\0MI)"  # from version 5 on, a text
    rb"|[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]"  # before, the type, size and name of a matrix
    rb"|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-\x40][A-Za-z]"  # the same, big-endian
)
MAX_UNPACKED_BYTES = 100_000_000
MAX_ELEMENTS = 100_000
MAX_DEPTH = 16
_SAVE = "Save only the time and the values, as plain arrays: save('cycle.mat', 't', 'v', '-v7')."
# The types of element
_PACKED = 15
_WIDE_TEXT = (4, 17)  # those of two bytes a character
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
# The classes of matrix
_STRUCT = 2
_TEXT = 4
_NUMERIC = range(6, 16)
_COMPLEX = 0x800  # a flag beside the class

Vectors = dict[str, np.ndarray]


def load(data: bytes, quantity: Quantity, keys: Keys) -> TextTable:
    """The table that `sheet` names, or else the only one, or the only one with a column of the quantity."""
    tables = _tables(dict(_arrays(_variables(data))))
    names = list(tables)
    if keys.sheet is not None:
        names = [names[find("sheet", keys.sheet, names)]]
    elif len(names) > 1:
        wanted = [n for n in names if str(keys.column).lower() in map(str.lower, tables[n])]
        names = wanted or [n for n in names if any(quantity.is_in(Column(0, c)) for c in tables[n])] or names
    if len(names) > 1:
        raise InputError(f'Several variables hold data: {listing(names)}. Add sheet = "…" to [reference], with one.')
    vectors = tables[names[0]]

    def rows() -> Iterator[Row]:
        for line, values in enumerate(zip(*vectors.values(), strict=True), 1):
            yield line, [number_text(float(value)) for value in values]

    columns = [Column(i, name) for i, name in enumerate(vectors)]
    return TextTable.of_columns(rows, columns).noting(f"MATLAB variables: {names[0][:200]}. A line is a row of theirs.")


def _variables(data: bytes) -> Iterator[tuple[str, np.ndarray]]:
    if data[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise InputError(f"The file is in MATLAB's format 7.3, which is not read. {_SAVE}")
    try:
        if data.startswith(b"MATLAB"):
            yield from _Version5(data).variables()
        else:
            from scipy.io import loadmat

            with warnings.catch_warnings(action="ignore"):
                yield from loadmat(io.BytesIO(data)).items()
    except InputError:
        raise
    except Exception as error:  # SciPy raises all kinds
        raise InputError(f"The MATLAB file is damaged ({str(error)[:200]}). {_SAVE}") from None


def _arrays(variables: Iterable[tuple[str, np.ndarray]]) -> Iterator[tuple[str, np.ndarray]]:
    """The real vectors and matrices, each with its long side down."""
    for name, value in variables:
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.squeeze().ndim in (1, 2):
            matrix = np.atleast_2d(value.squeeze())
            if max(matrix.shape) > MAX_SAMPLES:
                raise InputError(f"{name} is longer than the limit of {MAX_SAMPLES:,} samples. Shorten it.")
            if 1 <= min(matrix.shape) <= MAX_COLUMNS:
                yield name, matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T


def _tables(arrays: Mapping[str, np.ndarray]) -> dict[str, Vectors]:
    """Vectors of one length are a table. So is a matrix, with the time first, unless a vector gives its time."""
    timed = {len(array) for name, array in arrays.items() if array.shape[1] == 1 and _is_time(name)}
    tables: dict[str, Vectors] = {}
    by_length: dict[int, Vectors] = {}
    for name, array in arrays.items():
        if array.shape[1] == 1:
            by_length.setdefault(len(array), {})["time" if name == "tout" else name] = array[:, 0]
        elif len(array) in timed:
            by_length.setdefault(len(array), {}).update({f"{name} #{i}": v for i, v in enumerate(array.T, 1)})
        elif array.shape[1] == 2:
            tables[name] = {"time": array[:, 0], name: array[:, 1]}
        else:
            tables[name] = {"time": array[:, 0]} | {f"{name} #{i}": v for i, v in enumerate(array.T[1:], 2)}
    tables |= {", ".join(vectors): vectors for vectors in by_length.values() if len(vectors) <= MAX_COLUMNS}
    if not tables:
        raise InputError(f"The MATLAB file holds no array of numbers; a table or a timeseries is not read. {_SAVE}")
    return tables


def _is_time(name: str) -> bool:
    return name == "tout" or Column(0, name.rpartition(".")[2]).is_time


class _Version5:
    """The numbers in a file of version 5 to 7, those in structs too.

    SciPy's reader trusts the sizes and types that a file declares: one wrong byte can crash it or fill the memory.
    """

    def __init__(self, data: bytes) -> None:
        self._body, self._order = memoryview(data)[128:], "<" if data[126:128] == b"IM" else ">"
        self._bytes_left, self._elements_left = MAX_UNPACKED_BYTES, MAX_ELEMENTS
        self._labels: set[str] = set()

    def variables(self) -> Iterator[tuple[str, np.ndarray]]:
        for kind, body in self._elements(self._body):
            if kind == _PACKED:
                for _, matrix in self._elements(self._unpacked(body)):
                    yield from self._numbers(matrix, ())
            else:
                yield from self._numbers(body, ())

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            self._elements_left -= 1
            if self._elements_left < 0:
                raise InputError(f"The MATLAB file has more parts than the limit of {MAX_ELEMENTS:,}. {_SAVE}")
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if small_size := kind >> 16:  # a small element shares eight bytes with its tag
                yield kind & 0xFFFF, data[at + 4 : at + 8][:small_size]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError("it is cut short")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _PACKED else -size % 8)

    def _unpacked(self, packed: memoryview) -> memoryview:
        stream, unpacked = zlib.decompressobj(), bytearray()
        for at in range(0, len(packed), 4096):  # each piece gives 4 MB at the most
            unpacked += stream.decompress(packed[at : at + 4096])
            if len(unpacked) > self._bytes_left:
                raise InputError(
                    f"The file unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. {_SAVE}"
                )
        self._bytes_left -= len(unpacked)
        return memoryview(unpacked)

    def _numbers(self, matrix: memoryview, path: tuple[str, ...]) -> Iterator[tuple[str, np.ndarray]]:
        """A matrix has flags, a shape, a name and its content. A field of a struct has a `path` in place of a name."""
        if len(path) > MAX_DEPTH:
            raise InputError(f"The MATLAB file is nested deeper than the limit of {MAX_DEPTH} levels. {_SAVE}")
        if not matrix:
            return
        (_, flags), (_, sizes), (_, name), *content = self._elements(matrix)
        (flag,), path = struct.unpack_from(f"{self._order}I", flags), path or (_name(name),)
        if flag & 0xFF in _NUMERIC and not flag & _COMPLEX and path[0]:
            ((kind, values),) = content
            shape = np.frombuffer(sizes[:128], f"{self._order}u4")
            yield ".".join(path), np.frombuffer(values, self._order + _TYPES[kind]).reshape(shape, order="F")
        elif flag & 0xFF == _STRUCT:
            (_, length), (_, names), *fields = content
            (width,) = struct.unpack(f"{self._order}I", length)
            keys = [_name(names[at : at + width]) for at in range(0, len(names), width)] if fields else []
            for first in range(0, len(fields), len(keys) or 1):
                members = {key: field for key, (_, field) in zip(keys, fields[first : first + len(keys)], strict=True)}
                number = first // len(keys) + 1 if len(fields) > len(keys) else None
                yield from self._of_struct(members, path, number)

    def _of_struct(
        self, fields: dict[str, memoryview], path: tuple[str, ...], number: int | None
    ) -> Iterator[tuple[str, np.ndarray]]:
        """A struct with one array is a channel, which its texts may describe. `number` is its place in an array."""
        place = path if number is None else (*path[:-1], f"{path[-1]} #{number}")
        found = [array for key, field in fields.items() for array in self._numbers(field, (*place, key))]
        long = [(name, array) for name, array in found if array.size > 1]
        if len(long) != 1:
            yield from found
            return
        texts = {key.lower(): self._text(field) for key, field in fields.items()}
        label, unit = texts.get("label") or texts.get("name"), texts.get("unit") or texts.get("units")
        name, array = long[0]
        if unit and not label and units.parse(unit, units.TIME) and not _is_time(name):
            unit = f"time in {unit}"
        name = label if label and number and label not in self._labels else name
        self._labels.add(name)
        yield f"{name} ({unit})" if unit else name, array

    def _text(self, matrix: memoryview) -> str:
        if not matrix:
            return ""
        (_, flags), _, _, *content = itertools.islice(self._elements(matrix), 4)
        if struct.unpack_from(f"{self._order}I", flags)[0] & 0xFF != _TEXT or not content:
            return ""
        wide = "utf-16-le" if self._order == "<" else "utf-16-be"
        kind, characters = content[0]
        return bytes(characters[:200]).decode(wide if kind in _WIDE_TEXT else "utf-8", "replace").strip()


def _name(data: memoryview) -> str:
    return bytes(data[:64]).partition(b"\0")[0].decode("latin-1")
