"""Runs any Monte Carlo task on any devices and hosts, into a result folder. It knows no physics.

A grid has points, and each point has trials. The trials are cut into work units, which are
computed, stored and resumed one by one.
"""
