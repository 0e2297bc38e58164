"""The training task: runs of the whole system, from the loop to the figures."""
