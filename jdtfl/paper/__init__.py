"""The reproduction: the paper's Figs. 4 to 9 and the verdicts on its claims, from grids."""
