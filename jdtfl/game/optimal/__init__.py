"""The certified global optimum of the clients' problem. docs/optimal.md has the proof and method.

Arrays here have shape (N, *batch) or (*batch): see `numerics.batching.batch_last`.
"""
