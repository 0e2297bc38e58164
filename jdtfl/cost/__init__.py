"""The cost task: Monte Carlo simulation of the game over random cells, from kernel to figures."""
