"""The certified global optimum of the clients' problem. docs/optimal.md has the proof and method.

Arrays here have a vmapped batch as their last axes: see `numerics.batching.batch_last`.
"""
