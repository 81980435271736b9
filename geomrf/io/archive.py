"""The versioned container of saved models and checkpoints: a ZIP of one JSON manifest and NumPy arrays."""

import json
import uuid
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from geomrf._errors import InputError
from geomrf.io.atomic import replacing
from geomrf.io.codec import decode, encode

FORMAT_VERSION = 1


def write_archive(path: str | PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Store ``content`` as a file of the given kind, "model" or "checkpoint"."""
    arrays: list[np.ndarray] = []
    manifest = {
        "format": "geomrf",
        "version": FORMAT_VERSION,
        "kind": kind,
        "content": encode(content, arrays),
    }
    # Checkpoints are written often, and random draws hardly compress.
    compression = zipfile.ZIP_STORED if kind == "checkpoint" else zipfile.ZIP_DEFLATED
    with (
        replacing(Path(path).expanduser()) as scratch,
        zipfile.ZipFile(scratch, "w", compression, compresslevel=1) as archive,
    ):
        archive.writestr("manifest.json", json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: str | PathLike[str], kind: str) -> dict[str, Any]:
    """Read what `write_archive` stored, refusing a damaged, foreign or newer file."""
    label = repr(str(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read("manifest.json"))
                if (manifest["format"], manifest["kind"]) != ("geomrf", kind):
                    raise InputError(f"{label} is not a geomrf {kind} but a {manifest['kind']}.")
                if manifest["version"] > FORMAT_VERSION:
                    raise InputError(
                        f"{label} has format {manifest['version']}, from a newer geomrf; this one reads "
                        f"up to format {FORMAT_VERSION}. Upgrade geomrf."
                    )
                return decode(manifest["content"], _Members(archive, Path(path).expanduser().resolve()))
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{label} is not a geomrf {kind} file, or is truncated or damaged ({error})."
            ) from error


class _Members:
    """The arrays of an open archive."""

    def __init__(self, archive: zipfile.ZipFile, path: Path) -> None:
        self.archive, self.path = archive, path

    def read(self, number: int) -> np.ndarray:
        with self.archive.open(f"arrays/{number}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def lazily(self, first: int, chunks: list[list[int]], dtype: str) -> Any:
        try:
            import dask.array as da
        except ImportError:
            raise InputError(
                "This model holds a chunked raster. Install geomrf with its dask extra."
            ) from None
        name, graph = f"geomrf-stored-{uuid.uuid4().hex}", {}
        for number, place in enumerate(np.ndindex(*map(len, chunks)), first):
            checksum = self.archive.getinfo(f"arrays/{number}.npy").CRC
            graph[name, *place] = (_read_later, self.path, number, checksum)
        return da.Array(graph, name, tuple(map(tuple, chunks)), np.dtype(dtype))


def _read_later(path: Path, number: int, checksum: int) -> np.ndarray:
    try:
        with zipfile.ZipFile(path) as archive:
            if checksum == archive.getinfo(f"arrays/{number}.npy").CRC:
                return _Members(archive, path).read(number)
    except (zipfile.BadZipFile, zlib.error, KeyError):
        pass
    raise InputError(f"{str(path)!r} is damaged, or has changed since the model was loaded. Load it again.")
