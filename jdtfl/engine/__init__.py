"""Grids, their chunked execution, their statistics and the result folder."""
