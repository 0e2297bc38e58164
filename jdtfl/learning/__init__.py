"""Federated learning with digital twins, reputation and defences, as pure functions of one run.

`round.py` lists the stages of a round, and `state.py` what a run carries between rounds.
"""
