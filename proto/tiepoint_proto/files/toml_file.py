"""Reads a TOML file that a person typed into a struct, with errors in that person's terms."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, cast, get_args, get_origin

import msgspec
from msgspec import inspect

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.files.faults import Faults
from tiepoint_proto.files.text_encoding import as_unicode
from tiepoint_proto.files.typed_numbers import could_be_thousands
from tiepoint_proto.values import from_text

MAX_FILE_BYTES = 1 << 20
_UNDECODED = "\N{REPLACEMENT CHARACTER}"

T = TypeVar("T")

_POWER_KEY = re.compile(r"(?i)(_|^)(kw|kwh|kvar)$|^sources$")
_PLAINER = {
    r"Object missing required field `(\w+)`": r"the key \1 is missing; add it",
    r"Expected `str` matching regex '.*\{64\}.*'": "expected a SHA-256 as 64 hexadecimal digits",
    r"Expected `str` matching regex '.*\{5\}.*'": "expected a MAC address like 01:0c:cd:01:00:01",
    r"Expected `str` matching regex '.*LLN0.*'": "expected a reference like PLANT/MMXU1.TotW",
    r"Expected `str` matching regex '\^\[a-z.*'": "use small letters, digits and _ only, at most 63",
    r"Expected `str` matching regex '.*31\}.*'": "start with a letter, and use letters, digits and _ only, at most 32",
    r"Expected `str` matching regex .*": "use letters, digits, - and _ only, at most 63",
    r" \| null": "",
    r"`str`": "text in quotes",
    r"`int`": "a whole number",
    r"`float`": "a number",
    r"`bool`": "true or false",
    r"`object`": "a table",
    r"`array`": "a list",
    r"^Expected": "expected",
}


class MaybeThousands(float):
    """A power written like 1.000, which TOML reads as one, and half of Europe as a thousand."""


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise BadInputError(f"cannot be read: {error.strerror}") from None
    if len(data) > max_bytes:
        raise BadInputError(f"is larger than {max_bytes >> 20} MiB, the limit for such a file")
    return data


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ending. Letters of a legacy code page do no harm in comments."""
    return as_unicode(read_bytes(path, max_bytes)).text


def read_toml(path: Path) -> dict[str, Any]:
    lines = read_text(path).split("\n")
    try:
        table: dict[str, Any] = _with_doubts(tomllib.loads("\n".join(lines), parse_float=_float), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        # Only the key is quoted back: the value could be a secret.
        key = lines[int(place[1]) - 1].partition("=")[0].strip()[:60] if place else ""
        advice = "; save it as UTF-8" if place and _UNDECODED in lines[int(place[1]) - 1] else ""
        raise BadInputError(f"is not valid TOML: {error}" + (f", at {key}" if key else "") + advice) from None
    if _UNDECODED in repr(table):
        raise BadInputError("has letters in an unknown code page outside its comments; save it as UTF-8")
    return table


def _float(text: str) -> float:
    return MaybeThousands(text) if could_be_thousands(text) else float(text)


def _with_doubts(value: Any, path: Path, where: str = "", is_a_power: bool = False) -> Any:
    """Warns of each power that could be in thousands. A cos φ of 1.000, or 50.200 Hz, is not in doubt."""
    if isinstance(value, dict):
        return {
            key: _with_doubts(item, path, _at(where, key), is_a_power or bool(_POWER_KEY.search(key)))
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_with_doubts(item, path, f"{where}[{number}]") for number, item in enumerate(value, 1)]
    if isinstance(value, MaybeThousands):
        if not is_a_power:
            return float(value)
        notes.warn(f"{path}: {where}: {value:.3f} is read as {value:g}; if {1000 * value:.0f} is meant, write it so")
    return value


def convert(table: object, kind: type[T], where: str = "") -> T:
    """Unknown keys are errors. Keys and fixed choices may be in any letter case. An error has a line for each fault."""
    try:
        return _convert(table, kind, where)
    except BadInputError:
        # msgspec stops at the first fault, so each part is tried by itself.
        faults = Faults(_faults_of_keys(table, kind, where))
        for part, part_kind, place in _parts(table, kind, where):
            with faults.gathering():
                convert(part, part_kind, place)
        faults.raise_any()
        raise


def _bare(kind: Any) -> Any:
    """Without its constraints, and without `| None`."""
    arguments = get_args(kind)
    is_optional = get_origin(kind) in (Union, UnionType) and arguments[1:] == (type(None),)
    return _bare(arguments[0]) if is_optional or get_origin(kind) is Annotated else kind


def _fields(kind: Any) -> dict[str, msgspec.structs.FieldInfo]:
    is_a_struct = isinstance(_bare(kind), type) and issubclass(_bare(kind), msgspec.Struct)
    return {field.encode_name: field for field in msgspec.structs.fields(_bare(kind))} if is_a_struct else {}


def _faults_of_keys(table: object, kind: Any, where: str) -> Iterator[str]:
    """A key that is only misspelt is not missing as well."""
    if not isinstance(table, dict) or not (fields := _fields(kind)):
        return
    meant = {near for key in table for near in difflib.get_close_matches(key.lower(), fields, n=1)}
    for key in table:
        try:
            choose(key.lower(), fields, where, "key")
        except BadInputError as error:
            yield str(error)
    for name, field in fields.items():
        if field.required and name not in meant:
            yield f"{where + ': ' if where else ''}the key {name} is missing; add it"


def _parts(table: object, kind: Any, where: str) -> Iterator[tuple[object, Any, str]]:
    """Each value in a table or a list of tables, with its type and its place."""
    origin, arguments = get_origin(_bare(kind)), get_args(_bare(kind))
    if isinstance(table, list) and origin is tuple and arguments[-1] is ...:
        yield from ((item, arguments[0], f"{where}[{number}]") for number, item in enumerate(table, 1))
    elif isinstance(table, dict):
        fields = _fields(kind)
        for key, item in lower_keys(table, where).items():
            if origin is dict or key in fields:
                yield item, arguments[1] if origin is dict else fields[key].type, _at(where, key)


def _convert(table: object, kind: type[T], where: str) -> T:
    try:
        return msgspec.convert(_tidy(table, _shape(cast(Any, kind)), where), kind, dec_hook=from_text, str_keys=True)
    except msgspec.ValidationError as error:
        message, _, place = str(error).partition(" - at ")
        for pattern, plain in _PLAINER.items():
            message = re.sub(pattern, plain, message)
        place = re.sub(r"\[(\d+)\]", lambda index: f"[{int(index[1]) + 1}]", place.strip("`$"))
        place = (where + place).strip(".")
        raise BadInputError(f"{place}: {message}" if place else message) from None


def choose(word: object, known: Iterable[str], where: str, what: str = "value") -> str:
    """The one of `known` that `word` spells, or an error that suggests the nearest."""
    spellings = {choice.lower(): str(choice) for choice in known}
    typed = str(word).strip().lower()
    if typed in spellings:
        return spellings[typed]
    nearest = difflib.get_close_matches(typed, spellings, n=1)
    advice = f"did you mean {spellings[nearest[0]]}?" if nearest else f"use one of {', '.join(spellings.values())}"
    raise BadInputError(f"{where + ': ' if where else ''}unknown {what} {word!r}; {advice}")


def file_named(name: object, folder: Path) -> Path | None:
    """Where a setting names a TOML file, and not something that is shipped."""
    text = str(name).strip()
    return folder / text.replace("\\", "/") if text.lower().endswith(".toml") and "\0" not in text else None


def lower_keys(table: object, where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise BadInputError(f"{where}: expected a table")
    lowered = {key.lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise BadInputError(f"{where or 'top level'}: a key is given twice, in different letter case; keep one")
    return lowered


@cache
def _shape(kind: Any) -> inspect.Type:
    return inspect.type_info(kind)


def _tidy(value: object, shape: inspect.Type, where: str) -> object:
    match shape, value:
        case _, MaybeThousands():
            return float(value)
        case inspect.StructType(fields=fields), dict():
            shapes = {field.encode_name: field.type for field in fields}
            return {
                choose(key, shapes, where, "key"): _tidy(item, shapes.get(key, inspect.AnyType()), _at(where, key))
                for key, item in lower_keys(value, where).items()
            }
        case inspect.DictType(value_type=item_shape), dict():
            # msgspec's messages leave out the keys of a dict, so each value is checked here, under its own name.
            tidy = {key: _tidy(item, item_shape, _at(where, key)) for key, item in lower_keys(value, where).items()}
            if isinstance(item_shape, inspect.StructType):
                return {key: convert(item, item_shape.cls, _at(where, key)) for key, item in tidy.items()}
            return tidy
        case inspect.VarTupleType(item_type=item_shape), list(items):
            return [_tidy(item, item_shape, f"{where}[{number}]") for number, item in enumerate(items, 1)]
        case inspect.UnionType(types=(only, inspect.NoneType()) | (inspect.NoneType(), only)), _:
            return _tidy(value, only, where)
        case inspect.EnumType(cls=choices), str():
            return choose(value, [choice.value for choice in choices], where)
        case inspect.LiteralType(values=(str(), *_) as choices), str():
            return choose(value, map(str, choices), where)
        case inspect.UnionType(types=types), str():
            words = [str(word) for each in types if isinstance(each, inspect.LiteralType) for word in each.values]
            return choose(value, words, where) if words else value
    return value


def _at(where: str, key: str) -> str:
    return f"{where}.{key}".lstrip(".")
