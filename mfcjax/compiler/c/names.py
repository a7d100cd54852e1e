"""Any text as an identifier or within a comment, in ASCII, so that it can break out of neither."""

import itertools
import re
import unicodedata
from collections.abc import Iterable

from mfcjax.compiler.c.expressions import FUNCTIONS

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class compl
    concept const consteval constexpr constinit const_cast continue co_await co_return co_yield decltype default delete
    do double dynamic_cast else enum explicit export extern false float for friend goto if inline int long mutable
    namespace new noexcept not not_eq nullptr operator or or_eq private protected public register reinterpret_cast
    requires restrict return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using virtual void volatile
    wchar_t while xor xor_eq
"""
_MACROS = """
    NAN INFINITY NULL EOF DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS MAXFLOAT HUGE errno math_errhandling linux unix
    i386 complex stdin stdout stderr isnan isfinite signgam
"""
_RESERVED = {*_KEYWORDS.split(), *_MACROS.split(), *(name + f for name in FUNCTIONS.values() for f in ("", "f"))}
_MACRO_FAMILIES = re.compile(r"(FP|MATH|HUGE|FLT|DBL)_[A-Z0-9_]+|M_(E|PI|[12]_|LN|LOG|SQRT|TWOPI)[A-Z0-9_]*")
_SIGNS = str.maketrans({"²": "^2", "³": "^3", "·": " ", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "°": "deg", "×": "x"})
_LONGEST = 48  # C99 tells identifiers apart by 63 characters


def _in_ascii(text: str) -> str:
    """Greek letters by their names, and others without their accents."""

    def spelled(character: str) -> str:
        name = unicodedata.name(character, "")
        if name.startswith("GREEK"):
            return name.split()[-1].lower().replace("lamda", "lambda")
        return character if " " <= character <= "~" else "" if unicodedata.combining(character) else " "

    return "".join(map(spelled, unicodedata.normalize("NFKD", text.translate(_SIGNS))))


def comment(text: str) -> str:
    """On one line, with nothing that opens or ends a comment, continues a line or is a trigraph."""
    words = " ".join(_in_ascii(text).replace("\\", "/").split())
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", words)


class Names:
    """The identifiers of one scope. No two are alike, and none is a word of C or C++."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*_RESERVED, *taken}

    def new(self, wish: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", _in_ascii(wish)).strip("_")[:_LONGEST]
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        stem += "_" * (stem in _RESERVED or bool(_MACRO_FAMILIES.fullmatch(stem)))
        return self._first_free(itertools.chain([stem], (f"{stem.rstrip('_')}_{i}" for i in itertools.count(2))))

    def numbered(self, stem: str) -> str:
        return self._first_free(f"{stem}{i}" for i in itertools.count(1))

    def _first_free(self, candidates: Iterable[str]) -> str:
        name = next(name for name in candidates if name not in self._taken)
        self._taken.add(name)
        return name
