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

Arrays here have a vmapped batch as their last axes: see `numerics.batching.batch_last`.
"""
