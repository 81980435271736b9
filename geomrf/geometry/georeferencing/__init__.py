"""Where a raster lies on the map, from whatever xarray kept of its file. `placement.place` is the one way in."""
