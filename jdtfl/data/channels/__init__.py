"""Users' measured or ray-traced links: the one reader for `solve`, grids, training and Python."""
