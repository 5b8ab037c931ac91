"""Files that map names to matrices: JSON, TOML, NumPy .npz and MATLAB .mat. None is unpickled or evaluated."""

import io
import json
import tomllib
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .text import PathLike, decode, read_bytes

MOST_BYTES = 64 * 2**20


def read_mapping(path: PathLike) -> dict[str, Any]:
    content, suffix = read_bytes(path, MOST_BYTES), Path(path).suffix.lower()
    if suffix == ".npz" or content.startswith(b"PK\x03\x04"):
        return read_npz(content, path, MOST_BYTES)
    if suffix == ".mat" or content.startswith(b"MATLAB"):
        return _read_mat(content, path)
    text = decode(content, path)
    return parse_json(text, path) if suffix == ".json" or text.lstrip().startswith("{") else parse_toml(text, path)


def parse_toml(text: str, path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def parse_json(text: str, path: PathLike) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            names = [name for name, _ in pairs]
            raise InputError(f"{path} gives {max(names, key=names.count)!r} twice. Keep one.")
        return dict(pairs)

    try:
        value = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to hold matrices.") from None
    if not isinstance(value, dict):
        raise InputError(f'{path} must hold one JSON object, such as {{"A": [[0.5]], "B": [[1]], "C": [[1]]}}.')
    return value


def read_npz(content: bytes, path: PathLike, limit: int) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limit:
                raise InputError(f"{path} unpacks to more than the limit of {limit // 2**20:,} MB.")
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return {name: arrays[name] for name in arrays.files}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, MemoryError) as error:
        if "pickle" in str(error):
            raise InputError(f"{path} holds Python objects, which are never loaded. Save plain arrays.") from None
        raise InputError(f"{path} is truncated, damaged or not an .npz file ({error}). Use an intact copy.") from None


def _read_mat(content: bytes, path: PathLike) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse

    try:
        too_large = sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(io.BytesIO(content))) > MOST_BYTES
        found = {} if too_large else loadmat(io.BytesIO(content))
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB v7.3 file. Save it again with the option -v7.") from None
    except Exception as error:  # SciPy's reader raises many kinds on damaged files
        raise InputError(f"{path} is truncated, damaged or not a .mat file ({error}).") from None
    if too_large:
        raise InputError(f"{path} unpacks to more than the limit of {MOST_BYTES // 2**20} MB.")
    found = {name: value for name, value in found.items() if not name.startswith("__")}
    only = next(iter(found.values())) if len(found) == 1 else None
    if only is not None and only.dtype.names and only.size == 1:  # one struct that holds the matrices
        found = {name: only[name].item() for name in only.dtype.names}
    found = {name: value.toarray() if issparse(value) else value for name, value in found.items()}
    # The format has no flat vectors: one is saved as a row.
    return {name: value[0] if name in ("B", "b") and len(value) == 1 else value for name, value in found.items()}
