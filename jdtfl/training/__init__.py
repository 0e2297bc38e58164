"""The training task: whole runs of federated learning, from the loop to the figures."""
