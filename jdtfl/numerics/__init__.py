"""How arrays are computed: random streams, batching, precision, and each platform's code path.

Annotations here and in `radio`, `game` and `learning` name their axes:

    N  the selected clients, which share the uplink
    M  all clients
    P  the model's parameters
    C  the classes
    S  samples
    V  the server's validation samples
"""
