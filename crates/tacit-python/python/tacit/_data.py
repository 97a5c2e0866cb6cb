"""Rows in memory become a JSON Lines file, so that they are read exactly as a file's would be."""

import base64
import datetime
import decimal
import filecmp
import hashlib
import io
import json
import math
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ._arguments import PathLike, plain
from ._errors import InputError

Row = Mapping[str, Any]
Data = PathLike | Iterable[Row] | Iterable[Any]
"""A file, a folder or a public set's name; or a list of dicts, a `pandas.DataFrame` or a `datasets.Dataset`."""

WHOLE_ROW = "tacit_row"
"""Under this key, a row's `tests` hold the row itself for a reward. A run stores them, and so can resume."""
_IMAGE_ENDINGS = (".png", ".jpg", ".jpeg", ".webp")


@contextmanager
def as_file(data: Data | None, *, for_reward: bool, keep_in: Path | None = None) -> Iterator[Path | str | None]:
    """The `Path` of a new file with the rows of `data`; or the name that `data` is."""
    if data is None or isinstance(data, str | os.PathLike):
        yield data if data is None else os.fspath(data)
        return
    if keep_in:
        keep_in.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".tacit-", dir=keep_in) as folder:
        path = Path(folder, "rows.jsonl")
        digest = _write(path, _rows(data), for_reward)
        if keep_in:
            # The same rows keep their file and its date, so a comparison goes on from its finished runs.
            kept = keep_in / f"rows-{digest[:12]}.jsonl"
            path = kept if kept.exists() and filecmp.cmp(path, kept, shallow=False) else path.replace(kept)
        yield path


def naming_rows(message: str, path: Path) -> str:
    """`message` with `data[i]` for each line of `path`."""

    def row(found: re.Match[str]) -> str:
        return f"data[{int(found[1]) - 1}]" if found[1] else "data"

    return re.sub(rf"(?:{re.escape(str(path.absolute()))}|{re.escape(str(path))})(?:,? line (\d+))?", row, message)


def _rows(data: Any) -> Iterable[Any]:
    if hasattr(data, "itertuples"):
        if not data.columns.is_unique:
            raise InputError("two of the frame's columns have one name; rename one")
        return (dict(zip(data.columns, values, strict=True)) for values in data.itertuples(index=False, name=None))
    if isinstance(data, Mapping):
        raise InputError('data is a dict; give a list of dicts, or one split such as data["train"]')
    if not isinstance(data, Iterable) or isinstance(data, bytes):
        raise InputError(f"data is of type {type(data).__name__}; give a path, a list of dicts, a frame or a dataset")
    labels = {
        name: kind.names for name, kind in (getattr(data, "features", None) or {}).items() if hasattr(kind, "names")
    }
    if not labels:
        return data
    # A dataset stores a class as its index, and -1 where it is not known.
    return ({**row, **{name: _label(names, row[name]) for name, names in labels.items()}} for row in data)


def _label(names: list[str], index: Any) -> str | None:
    return None if index is None or index < 0 else names[index]


def _write(path: Path, rows: Iterable[Any], for_reward: bool) -> str:
    """Gives the file's hash."""
    digest = hashlib.sha256()
    with path.open("wb") as file:
        for index, row in enumerate(rows):
            if not isinstance(row, Mapping):
                example = '{"prompt": "...", "answer": "..."}'
                raise InputError(f"data[{index}] is of type {type(row).__name__}; make it a dict such as {example}")
            try:
                fields = _json(row)
                for name, value in fields.items():
                    # A file's paths are relative to that file, and these to the working directory.
                    if "image" in name.lower():
                        fields[name] = _with_full_paths(value)
                if for_reward:
                    fields["tests"] = {WHOLE_ROW: dict(fields)}
                line = json.dumps(fields).encode() + b"\n"
            except (TypeError, RecursionError) as cause:
                raise InputError(f"data[{index}]: {cause}") from None
            digest.update(line)
            file.write(line)
    return digest.hexdigest()


def _json(value: Any) -> Any:
    if isinstance(value, float):
        # Frames mark a missing value as NaN.
        return None if math.isnan(value) else value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | bool | int):
        return value
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, Mapping):
        return {str(name): _json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((_json(item) for item in value), key=repr)
    if isinstance(value, datetime.date | datetime.time | decimal.Decimal):
        return str(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if hasattr(value, "getbands"):
        return image_url(value)
    return _json(plain(value))


def _with_full_paths(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_full_paths(item) for item in value]
    is_file = isinstance(value, str) and value.lower().endswith(_IMAGE_ENDINGS) and os.path.isfile(value)
    return os.path.abspath(value) if is_file else value


def image_url(image: Any) -> str:
    """A PIL image, or the bytes of an image's file, as a `data:` URL."""
    if not isinstance(image, bytes):
        from PIL import ImageOps

        file = io.BytesIO()
        ImageOps.exif_transpose(image).convert("RGBA").save(file, "PNG")
        image = file.getvalue()
    return "data:;base64," + base64.b64encode(image).decode()
