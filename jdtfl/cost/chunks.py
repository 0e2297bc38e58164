"""How many cells a device solves at once."""

from jdtfl.numerics.platforms import block_size

MAX_CHUNK = 2**24

# The working set of one client in flight, in floats, with room to spare.
_FLOATS_PER_CLIENT = {"closed_form": 100, "dinkelbach": 150, "optimal": 600, "dense": 600}
# On a CPU a block should stay in the cache, and still be long enough to hide the loop's overhead.
_CPU_CHUNK = {"closed_form": 4096, "dinkelbach": 4096, "optimal": 1024, "dense": 512}
_CPU_CLIENTS = {"closed_form": 41_000, "dinkelbach": 41_000, "optimal": 2**13, "dense": 2**15}


def fitting_chunk(clients: int, solver: str, itemsize: int) -> int:
    pairs = clients * clients * (solver == "dense")
    return block_size(
        most_on_cpu=min(_CPU_CHUNK[solver], _CPU_CLIENTS[solver] // (pairs or clients)),
        bytes_each=(clients * _FLOATS_PER_CLIENT[solver] + 20 * pairs) * itemsize,
    )
