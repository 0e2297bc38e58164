"""The certified global optimum of problem (19), by a primal-dual interior-point method.

docs/optimal.md proves that the problem is convex, and outlines the method. Read the files in this
order:

    program.py        the convex program and its variables
    iterate.py        the slacks and Lagrange multipliers
    start.py          the starting point
    newton.py         the Newton direction
    uplink_block.py   the uplink's part of it, which riccati.py, dense.py and bandwidth.py solve
    certificate.py    the duality gap
    interior.py       the iteration
    sensitivity.py    the derivatives of the optimum
    solver.py         the entry point

The best decoding order and pairing take several such solves:

    candidates.py     the arrangements to try, from exhaustive.py or neighbours.py
    upload_bound.py   a lower bound on the uploads' cost under one of them
    order_bound.py    the lower bound on its whole objective
    search.py         the branch and bound

Arrays here have a vmapped batch as their last axes: see `numerics.batching.batch_last`.
"""
