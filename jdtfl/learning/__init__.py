"""Federated learning with the twin, reputation and defences, as pure functions of one run."""
