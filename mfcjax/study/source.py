"""A study as it was given. TOML from editors, web pages and chats is repaired where that is safe, or refused."""

import dataclasses
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mfcjax.base.errors import InputError
from mfcjax.base.text import decode, is_unicode

MAX_BYTES = 10_000_000
_STRING_OR_COMMENT = r'''"""(?s:.*?)(?:"""|\Z)|'{3}(?s:.*?)(?:'{3}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#.*'''
_PASTED = re.compile(
    rf"(?P<kept>{_STRING_OR_COMMENT})"
    r"|(?P<fence>^[ \t]*+(?:```|~~~)[\w`~ ]*+$)"
    r"""|[“”„«»‘’‚](?P<quoted>[^“”„«»‘’‚"\n]*+)[“”«»‘’"]"""
    r"|(?P<invisible>[\u00ad\u200b-\u200f\u2060\ufeff])"
    r"|(?P<space>[^\S \t\n])",
    re.MULTILINE,
)
_NOT_TEXT = {b"{\\rtf": "rich text", b"PK\x03\x04": "a document or an archive", b"%PDF": "a PDF", b"\x1f\x8b": "packed"}
_SAVE = "Save it as plain text in UTF-8."


@dataclasses.dataclass(frozen=True)
class Source:
    """A study as it was given: its tables, its text if it had any, and the folder that its paths start from."""

    tables: Any
    text: str = ""
    folder: Path = Path()
    name: str = "study"
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path) -> "Source":
        try:
            with path.open("rb") as file:
                content = file.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot read the study file {path}: {getattr(error, 'strerror', error)}. `mfcjax new NAME` writes one."
            ) from error
        if len(content) > MAX_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_BYTES // 10**6} MB. Give long axes as ranges, and profiles as files."
            )
        try:
            tables, text, notes = _parsed(content)
        except InputError as error:
            raise InputError(f"{path} is not valid TOML: {error}") from error
        return cls(tables, text, path.parent, path.stem, notes)

    def in_written_order(self, table: str, names: Iterable[str]) -> list[str]:
        """TOML gathers `plant.m` and `plant.k_c` in one table, even if another key stands between them."""
        names, header = list(names), re.search(rf"(?m)^\s*\[\s*{table}\s*\]", self.text)
        patterns = (
            r"""(?m)^\s*["']?""" + r"\s*\.\s*".join(map(re.escape, name.split("."))) + r"""["']?\s*[=.]"""
            for name in names
        )
        places = [re.compile(pattern).search(self.text, header.end()) if header else None for pattern in patterns]
        starts = [place.start() for place in places if place]
        return [name for _, name in sorted(zip(starts, names, strict=True))] if len(starts) == len(names) else names


def _parsed(content: bytes) -> tuple[dict[str, Any], str, tuple[str, ...]]:
    """The tables, the text that they were read from, and notes on what was assumed."""
    text, notes = decode(content).removeprefix("ï»¿"), ()
    if not is_unicode(content):
        notes = ("The study file is not in UTF-8, and was read as Windows-1252.",)
    text = _PASTED.sub(_repaired, text)
    try:
        return tomllib.loads(text), text, notes
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(f"{error}: {line.strip()[:120]!r}. {_cause(content, line)}") from error


def _repaired(match: re.Match[str]) -> str:
    """Outside strings and comments TOML allows none of these, so a valid file stays as it is."""
    if match["quoted"] is not None:
        return '"' + match["quoted"].replace("\\", "\\\\") + '"'
    return match["kept"] or (" " if match["space"] else "")


def _cause(content: bytes, line: str) -> str:
    for signature, kind in _NOT_TEXT.items():
        if content.startswith(signature):
            return f"The file is {kind}. {_SAVE}"
    if not is_unicode(content) or re.search(r"[\x00\ufffd]|^\+/v|\+AC[IM]", line):
        return f"Its encoding is not UTF-8, and may be the cause. {_SAVE}"
    if quote := re.search("[“”„«»‘’‚]", line):
        return f"The line has a typographic quote, {quote[0]}. Write straight ones."
    if odd := re.search(r"[^\t -~]", re.sub(_STRING_OR_COMMENT, "", line)):
        name = unicodedata.name(odd[0], "control character").lower()
        return f"The line has a {name} (U+{ord(odd[0]):04X}) outside quotes. Type that part again, in plain ASCII."
    if "```" in line:
        return "The line has a code fence. Remove it."
    if "\\" in line:
        return "A backslash in double quotes starts an escape. Write a path with /, or in single quotes."
    return "Text needs straight quotes, numbers a decimal point, and each key can stand only once."
