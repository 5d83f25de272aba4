"""TOML files checked against a pydantic model, with errors that name the file and the key."""

import difflib
import re
import tomllib
import zlib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from agis.errors import InputError
from agis.formats import limits
from agis.formats.text import read_text

Model = TypeVar("Model", bound=BaseModel)
# No-break spaces, as web pages give them, at the start of a line or beside an equals sign.
_PASTED_SPACE = re.compile(r"^\u00a0+|(?<==)\u00a0+|\u00a0+(?==)", re.MULTILINE)
# The parser's memory grows with the square of a key's parts.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.){0,999}+"|'[^'\n]{0,999}+')"""
_LONG_KEY = re.compile(rf"(?<![\w-])(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{limits.TOML_KEY_PARTS}}}")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return parsed_toml(read_text(path), str(path))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}.") from error


def parsed_toml(text: str, origin: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):
        raise limits.beyond(origin, "a key has too many parts", f"{limits.TOML_KEY_PARTS}")
    try:
        return tomllib.loads(_PASTED_SPACE.sub(" ", text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{origin}: not valid TOML: {error}.") from error


def validated(content: dict[str, Any], model: type[Model], origin: str) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problems = [_describe(model, problem["loc"], problem["type"], problem["msg"]) for problem in error.errors()]
        raise InputError(f"{origin}: {' '.join(problems[:5])}") from None


def _describe(model: type[BaseModel], place: tuple[int | str, ...], kind: str, message: str) -> str:
    key = ".".join(map(str, place))
    if kind == "missing":
        return f"`{key}` is missing."
    if kind != "extra_forbidden":
        message = message.removeprefix("Value error, ")
        return f"`{key}`: {message[:1].lower()}{message[1:]}." if key else f"{message}."
    named = ".".join(part for part in place if isinstance(part, str))
    known = _keys_of(model)
    elsewhere = [each for each in known if each.rpartition(".")[2] == place[-1]]
    close = elsewhere or difflib.get_close_matches(named.lower(), known, n=1, cutoff=0.7)
    return f"`{key}` is not a known key." + (f" Did you mean `{close[0]}`?" if close else "")


def _keys_of(model: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(name)
        for inner in (field.annotation, *get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                keys += [f"{name}.{key}" for key in _keys_of(inner)]
    return keys
