"""The Stackelberg game between the clients and the server, as pure functions of one cell.

The clients lead. They choose transmit powers p, CPU frequencies f and twin ratios v to minimise
their energy, problem (19). The server follows, and shares its CPU among their digital twins to
minimise the latency, problem (20). Equation numbers are those of arXiv:2501.01584.

    equations.py              time and energy, (5) to (11), with radio/rates.py
    costs.py                  latency (17), energy (18) and the constraints of (19)
    follower.py               the server's best response, (26) and (29)
    leader.py                 Algorithm 2
    dinkelbach.py, dual.py    Algorithm 1, (36) to (45)
    optimal/                  the global optimum of (19)
    uplinks/                  NOMA, OMA, TDMA and FDMA
    solve.py                  the entry point
"""
