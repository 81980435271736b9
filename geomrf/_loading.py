"""Reading a saved model."""

from importlib import import_module
from os import PathLike

from geomrf._errors import InputError
from geomrf.base import SpatialEstimator
from geomrf.io.archive import read_archive


def load(path: str | PathLike[str]) -> SpatialEstimator:
    """Read a model that ``save`` stored. The file holds data only: loading runs no code from it."""
    content = read_archive(path, "model")
    package, name = import_module("geomrf"), content.get("model")
    model = getattr(package, str(name)) if name in package.__all__ else None
    if not (isinstance(model, type) and issubclass(model, SpatialEstimator)):
        raise InputError(f"{str(path)!r} holds a {name!r}, which this geomrf does not have. Upgrade geomrf.")
    return model._restore(content)
