"""What a path means, to every reader and writer."""

import os
from pathlib import Path
from typing import Any

from geomrf._errors import InputError


class MissingFileError(InputError, FileNotFoundError):
    """There is no file to read."""


def as_path(path: Any) -> Path:
    """A local file's absolute path, with ``~`` expanded. Symbolic links are left as they are."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"A path must be text or a pathlib.Path; got {type(path).__name__}.")
    text = os.fsdecode(path)
    if "\0" in text or "://" in text or text.startswith("/vsi"):
        raise InputError(f"{text!r} is not the path of a local file. Use one, and copy the file yourself.")
    local = Path(os.path.expanduser(text)).absolute()
    if text.endswith(("/", os.sep)) or os.path.isdir(local):
        raise InputError(f"{text!r} is a folder. Give the name of a file.")
    return local


def has_content(path: Path) -> bool:
    """Whether there is anything to lose at a path. An empty file, as ``mkstemp`` makes, only holds a name."""
    return os.path.isfile(path) and path.stat().st_size > 0


def destination(path: Path) -> Path:
    """The file that a write changes: it goes through a symbolic link, not over it."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InputError(f"The folder {str(target.parent)!r} does not exist. Create it first.")
    if os.path.lexists(target) and not target.is_file():
        raise InputError(f"{str(path)!r} is not an ordinary file. Give the name of one.")
    return target
