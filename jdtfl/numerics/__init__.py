"""How arrays are computed: random streams, batching, precision, and each platform's path.

Annotations here and in `radio`, `game` and `learning` name their axes: N clients in a cell, M in
all, P parameters, C classes, S samples, and V of them for validation.
"""
