"""The versioned container of saved models and checkpoints: a ZIP of one JSON manifest and NumPy arrays."""

import json
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from geomrf._errors import InputError, LimitError
from geomrf.io.atomic import replacing
from geomrf.io.codec import Encoder, decode
from geomrf.io.paths import MissingFileError, as_path

FORMAT_VERSION = 2


def write_archive(path: str | PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Store ``content`` as a file of the given kind, "model" or "checkpoint", if it can be read again."""
    encode = Encoder()
    try:
        manifest = {"format": "geomrf", "version": FORMAT_VERSION, "kind": kind, "content": encode(content)}
        text = json.dumps(manifest)
        decode(json.loads(text)["content"], _Unwritten(encode.arrays))
    except (InputError, MemoryError, OSError):
        raise
    except Exception as error:
        raise InputError(
            f"Something in the {kind} could not be read again from a file ({error}). Drop the column, attribute or "
            "option that holds it, or convert it to numbers or text, and fit again."
        ) from error
    # Checkpoints are written often, and random draws hardly compress.
    compression = zipfile.ZIP_STORED if kind == "checkpoint" else zipfile.ZIP_DEFLATED
    with (
        replacing(as_path(path)) as scratch,
        zipfile.ZipFile(scratch, "w", compression, compresslevel=1) as archive,
    ):
        archive.writestr("manifest.json", text)
        for number, array in enumerate(encode.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: str | PathLike[str], kind: str) -> dict[str, Any]:
    """Read what `write_archive` stored, refusing a damaged, foreign or newer file."""
    label, local = repr(str(path)), as_path(path)
    if not local.is_file():
        raise MissingFileError(f"There is no file {label}.")
    with local.open("rb") as file, refusing_damage(path, kind), zipfile.ZipFile(file) as archive:
        manifest = json.loads(archive.read("manifest.json"))
        if (manifest["format"], manifest["kind"]) != ("geomrf", kind):
            raise InputError(f"{label} is not a geomrf {kind} but a {manifest['kind']}.")
        if manifest["version"] > FORMAT_VERSION:
            raise InputError(
                f"{label} has format {manifest['version']}, from a newer geomrf; this one reads "
                f"up to format {FORMAT_VERSION}. Upgrade geomrf."
            )
        return dict(decode(manifest["content"], _Members(archive, local.resolve())))


@contextmanager
def refusing_damage(path: str | PathLike[str], kind: str) -> Iterator[None]:
    """Turn whatever goes wrong with a file's content into an `InputError`. An altered file can raise anything."""
    try:
        yield
    except (InputError, Warning):
        raise
    except MemoryError as error:
        raise LimitError(f"{str(path)!r} needs more memory than there is, or is damaged.") from error
    except Exception as error:
        raise InputError(
            f"{str(path)!r} is not a geomrf {kind} file, or is truncated or damaged ({error})."
        ) from error


class _Unwritten:
    """The arrays of an encoder, for a trial of reading."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays

    def read(self, number: int) -> np.ndarray:
        return np.asarray(self.arrays[number])

    def lazily(self, first: int, chunks: list[list[int]], dtype: str) -> Any:
        return np.broadcast_to(np.zeros((), dtype), tuple(map(sum, chunks)))


class _Members:
    """The arrays of an open archive."""

    def __init__(self, archive: zipfile.ZipFile, path: Path) -> None:
        self.archive, self.path = archive, path

    def read(self, number: int) -> np.ndarray:
        with self.archive.open(f"arrays/{number}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # The checksum is tested only at the member's end.
                raise ValueError("an array is longer than its header says")
        return array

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
    with (
        suppress(zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, ValueError),
        zipfile.ZipFile(path) as archive,
    ):
        if checksum == archive.getinfo(f"arrays/{number}.npy").CRC:
            return _Members(archive, path).read(number)
    raise InputError(
        f"{str(path)!r} is damaged or gone, or has changed since the model was loaded. Load it again."
    )
