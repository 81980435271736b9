"""Replacing a file in one step."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from geomrf._errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` only if the block succeeds.

    A killed process leaves the earlier file whole, and a hidden ``.geomrf-*`` folder beside it.
    """
    path = path.resolve()  # Write through a symbolic link, not over it.
    if not path.parent.is_dir():
        raise InputError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    if path.is_dir():
        raise InputError(f"{str(path)!r} is a folder. Give the name of a file.")
    with tempfile.TemporaryDirectory(prefix=".geomrf-", dir=path.parent) as folder:
        scratch = Path(folder, f"new{path.suffix}")
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        os.replace(scratch, path)
