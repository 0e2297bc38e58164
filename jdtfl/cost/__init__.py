"""The cost task: the game in many random cells, from the kernel to the figures."""
