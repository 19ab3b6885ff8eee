"""Writing files so that a reader sees the old content or the new, never a part."""

import csv
import io
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gillswarm._errors import StorageError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"Expected the path of a file, not {path!r}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _cannot_write(path: PathLike, cause: object) -> StorageError:
    return StorageError(f"Cannot write {path}: {cause}. Choose another path, or free some space.")


def check_writable(path: PathLike) -> None:
    """To be called before a run, whose result would otherwise be lost."""
    file = as_path(path)
    try:
        if file.exists() and not file.is_file():
            raise _cannot_write(path, "it is a folder or a device")
        if file.exists() and not os.access(file, os.W_OK):
            raise _cannot_write(path, "it is read-only")
        tempfile.TemporaryFile(dir=file.parent).close()
    except FileNotFoundError:
        raise _cannot_write(path, "its folder does not exist") from None
    except OSError as error:
        raise _cannot_write(path, error.strerror) from None


def unfinished_prefix(file: Path) -> str:
    return f".{file.name[:100]}.unfinished-"


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    check_writable(path)
    file = as_path(path)
    draft = file.with_name(unfinished_prefix(file) + secrets.token_hex(4))
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except OSError as error:
        raise _cannot_write(path, error.strerror or error) from None
    finally:
        draft.unlink(missing_ok=True)


def as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as stream:
        text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(as_text, header))
        writer.writerows(rows)
        text.detach()
