"""The reader of measured or ray-traced links, which `solve`, grids and training share."""
