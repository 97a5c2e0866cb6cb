"""From Python's values to what the native part reads."""

import json
import os
from collections.abc import Mapping
from typing import Any

from ._errors import InputError

PathLike = str | os.PathLike[str]
Settings = Mapping[str, Any]


def plain(value: Any) -> Any:
    """A path or a NumPy value as JSON's own types."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a value of type {type(value).__name__} cannot be used here; give text, a number or a list")


def encoded(**arguments: Any) -> str:
    for name, value in arguments.items():
        try:
            json.dumps(value, default=plain, allow_nan=False)
        except (TypeError, ValueError) as cause:
            raise InputError(f"{name}: {cause}") from None
    return json.dumps(arguments, default=plain)


def assignments(settings: Settings | None, **more: Any) -> list[str]:
    """`key=value` for each setting, and for each of `more` that is not None. Nested dicts are sections."""
    if not isinstance(settings, Mapping | None):
        raise InputError('settings must be a dict, such as {"train.learning_rate": 3e-4}')
    found = []
    for key, value in {**(settings or {}), **{key: it for key, it in more.items() if it is not None}}.items():
        if isinstance(value, Mapping):
            found += [f"{key}.{assignment}" for assignment in assignments(value)]
        else:
            found.append(f"{key}={_toml(key, value)}")
    return found


def _toml(key: str, value: Any) -> str:
    if value is None:
        raise InputError(f"the setting {key} is None; give it a value, or leave it out")
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{json.dumps(name)} = {_toml(key, item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_toml(key, item) for item in value) + "]"
    if isinstance(value, str | bool | int | float):
        return json.dumps(value, ensure_ascii=False)
    try:
        return _toml(key, plain(value))
    except TypeError as cause:
        raise InputError(f"the setting {key}: {cause}") from None


def require_one_of(**arguments: Any) -> None:
    """Refuses more than one of these."""
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} do not go together; give one")
