"""Finds the encoding of a text file.

Unicode shows itself. A legacy code page does not, and statistics say little about a list with three accented names. So
each code page that spreadsheets use in the countries served is tried, and the one wins under which most words could be
words: `Übergabe` and `Ισχύς`, not `άbergabe` or `Éó÷ýò`.
"""

import codecs
import re
from typing import NamedTuple

from tiepoint_proto.errors import BadInputError

_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_SIGNS = "€£°²³µ±×§–—„“”‘’…·\xa0"  # noqa: RUF001
_ACCENTED = "äöüßõšžåæøàáâçèéêìíîñòóôùúû"
_LATIN_WORD = re.compile(rf"(?![šž][^aeiou])(?!.*[{_ACCENTED}]{{4}})(?=.*[a-z])[a-z{_ACCENTED}]+|[àèé]")
_GREEK_WORD = re.compile("[ΐά-ώ]+")
_CODE_PAGES = {
    "Windows-1252": _LATIN_WORD,
    "Windows-1253": _GREEK_WORD,
    "CP850": _LATIN_WORD,
    "Mac-Roman": _LATIN_WORD,
}
"""With what a word looks like in each. Of two that fit as well, the first is taken."""
_MOST_WORDS = 2000


class Decoded(NamedTuple):
    """A file's text, and the name of its encoding."""

    text: str
    encoding: str
    is_assumed: bool = False


def as_unicode(data: bytes) -> Decoded:
    """A byte that is not Unicode becomes the replacement character."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _unmarked(data)
    return Decoded(_tidy(data.decode(encoding, errors="replace")), encoding)


def in_any_encoding(data: bytes) -> Decoded:
    found = as_unicode(data)
    if found.encoding != "UTF-8" or data.decode(errors="ignore").encode() == data:
        return found
    if not data.decode(errors="ignore").isascii() and _is_mostly_utf8(found.text):
        return found._replace(is_assumed=True)
    words = [word for word in re.findall(rb"[A-Za-z\x80-\xff]+", data) if not word.isascii()][:_MOST_WORDS]
    encoding = max(_CODE_PAGES, key=lambda name: sum(_could_be_a_word(word, name) for word in words))
    return Decoded(_tidy(data.decode(encoding, errors="replace")), encoding, is_assumed=True)


def _unmarked(data: bytes) -> str:
    """In UTF-16, every other byte of a digit or a Latin letter is 0."""
    first, second = data[0:400:2], data[1:400:2]
    if second.count(0) > len(second) / 3 > first.count(0):
        return "UTF-16-LE"
    if first.count(0) > len(first) / 3 > second.count(0):
        return "UTF-16-BE"
    return "UTF-8"


def _is_mostly_utf8(text: str) -> bool:
    damaged = text.count("\N{REPLACEMENT CHARACTER}")
    return len(re.findall(r"[^\x00-\x7f]", text)) >= 2 * damaged


def _could_be_a_word(word: bytes, encoding: str) -> bool:
    parts = re.split(f"[{_SIGNS}]", word.decode(encoding, errors="replace"))
    if len(parts) > 1 and any(len(part) > 3 for part in parts) and all(parts):
        return False  # A sign in the middle of a word.
    return all(
        part.isascii() or (_CODE_PAGES[encoding].fullmatch(part.lower()) and not re.search("[a-z][À-Þ]", part))
        for part in parts
    )


def _tidy(text: str) -> str:
    if "\0" in text:
        raise BadInputError("is not text; save it as UTF-8")
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff").replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a"))
