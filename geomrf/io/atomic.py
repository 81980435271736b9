"""Replacing a file in one step."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geomrf.io.paths import destination


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """A hidden folder in ``parent``, or else among the system's temporary files, for as long as the block runs."""
    with tempfile.TemporaryDirectory(prefix=".geomrf-", dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


@contextmanager
def replacing(path: Path, sidecars: Callable[[Path], list[Path]] = lambda path: []) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` only if the block succeeds.

    The earlier file's ``sidecars`` go with it, and files that extend the scratch path's name come along. A killed
    process leaves the earlier file whole, and a hidden ``.geomrf-*`` folder beside it.
    """
    target = destination(path)
    # Readers look for sidecars beside the name that they open, which may be a link.
    names = {target, Path(os.path.realpath(path.parent), path.name)}
    with scratch_folder(target.parent) as folder:
        scratch = folder / "new"
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        found = [file for name in names for file in sidecars(name)]
        stale = {file: folder / f"old-{number}{file.suffix}" for number, file in enumerate(found)}
        added = {Path(f"{name}{file.name[3:]}"): file for file in folder.glob("new.*") for name in names}
        _swap(scratch, target, stale, added)
    _flush(target.parent)


def _swap(scratch: Path, target: Path, stale: dict[Path, Path], added: dict[Path, Path]) -> None:
    """The main file moves last, so that everything before it can be undone."""
    begun = []
    try:
        for file, aside in stale.items():
            shutil.move(file, aside)
        for file, source in added.items():
            begun.append(file)
            shutil.copyfile(source, file)
        os.replace(scratch, target)
    finally:
        if scratch.exists():
            for file in begun:
                with suppress(OSError):
                    file.unlink()
            for file, aside in stale.items():
                if os.path.lexists(aside):
                    shutil.move(aside, file)


def _flush(folder: Path) -> None:
    """Make a renaming outlast a power cut, where the system allows it."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
