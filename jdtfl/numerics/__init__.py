"""How arrays are computed: random streams, batching, precision, and each platform's path."""
