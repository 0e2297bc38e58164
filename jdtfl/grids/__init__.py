"""Whole jobs from Python: a grid, a training run, the reproduction."""
