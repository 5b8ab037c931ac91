"""Writing a file so that a reader sees the old one or the new one, never a part."""

import errno
import os
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from .._errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` when the block ends without error.

    A symbolic link stays a link, and the file keeps its permissions and, where that is allowed, its owner.
    """
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if old and not stat.S_ISREG(old.st_mode):  # a device or a pipe cannot be replaced, only written to
            with open(path, "wb") as stream:
                yield stream
        else:
            with _draft(Path(os.path.realpath(path)), old) as stream:
                yield stream
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose a writable place.") from None


@contextmanager
def _draft(target: Path, old: os.stat_result | None) -> Iterator[BinaryIO]:
    if os.path.lexists(target) and not os.access(target, os.W_OK):  # write-protected, or a loop of links
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if old:
            for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(OSError, AttributeError):  # not this user's to give, or Windows
                    os.chown(draft, owner, group)
            with suppress(OSError):  # a file system without permissions
                draft.chmod(stat.S_IMODE(old.st_mode))
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    write_bytes(path, text.encode())


def check_writable(folder: Path) -> None:
    """Make the folder, or fail now rather than after the work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose a writable one.") from None
