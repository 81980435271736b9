"""What makes a GeoTIFF a map of classes: integers, a colour table and the names of the categories."""

from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from geomrf._errors import InputError

# GDAL's codes for the columns of an attribute table: name, type (integer or text) and usage (value or name).
_COLUMNS = (("Value", "0", "5"), ("Class", "2", "2"))


class Palette(NamedTuple):
    """The value, the name and the colour, as "#rrggbb", of each class."""

    values: list[int]
    names: list[str]
    colours: list[str]

    @property
    def profile(self) -> dict[str, Any]:
        """The smallest type whose highest value is free to mark nodata."""
        dtype = np.min_scalar_type(max(self.values) + 1)
        return {"dtype": dtype.name, "nodata": np.iinfo(dtype).max, "predictor": 1}

    def encode(self, values: np.ndarray) -> np.ndarray:
        """A block of the map as it is stored."""
        absent = np.isnan(values)
        if not np.all(absent | np.isin(values, self.values)):
            raise InputError("The map holds values that its legend lacks. Write it after drop_attrs().")
        return np.ascontiguousarray(np.where(absent, self.profile["nodata"], values), self.profile["dtype"])

    def describe(self, file: Any) -> None:
        """Give an open file its colour table."""
        from matplotlib.colors import to_rgba_array

        colours = np.rint(255 * to_rgba_array(self.colours)).astype(int).tolist()
        file.write_colormap(1, dict(zip(self.values, map(tuple, colours), strict=True)))

    def name_categories(self, sidecar: Path) -> None:
        """Add the names to GDAL's sidecar, where a GIS looks for them. A GeoTIFF has no place for them."""
        add = ElementTree.SubElement
        root = ElementTree.parse(sidecar).getroot() if sidecar.exists() else ElementTree.Element("PAMDataset")
        band = root.find("PAMRasterBand")
        band = add(root, "PAMRasterBand", band="1") if band is None else band
        names = dict(zip(self.values, self.names, strict=True))
        categories = add(band, "CategoryNames")
        for value in range(max(self.values) + 1):
            add(categories, "Category").text = names.get(value, "")
        table = add(band, "GDALRasterAttributeTable", tableType="thematic")
        for number, column in enumerate(_COLUMNS):
            definition = add(table, "FieldDefn", index=str(number))
            for tag, text in zip(("Name", "Type", "Usage"), column, strict=True):
                add(definition, tag).text = text
        for number, entry in enumerate(names.items()):
            row = add(table, "Row", index=str(number))
            for item in entry:
                add(row, "F").text = str(item)
        ElementTree.ElementTree(root).write(sidecar, encoding="utf-8", xml_declaration=False)
