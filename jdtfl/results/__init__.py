"""Reading result folders: `load`, `Results`, and their tables and figures."""
