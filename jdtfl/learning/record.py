"""What happened in one round."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Record(NamedTuple):
    """A round's results, or a run's stacked over its rounds."""

    accuracy: Float[Array, "*rounds"]  # on the test set, after the round
    loss: Float[Array, "*rounds"]
    latency_s: Float[Array, "*rounds"]
    energy_j: Float[Array, "*rounds"]
    selected: Int[Array, "*rounds N"]  # client numbers, and −1 for a place that nobody took
    straggled: Bool[Array, "*rounds N"]
    rejected: Bool[Array, "*rounds N"]
    poisoned: Bool[Array, "*rounds N"]  # the client was attacking
    reputation: Float[Array, "*rounds M"]  # before the round
    diverged: Bool[Array, "*rounds"]
    invalid: Bool[Array, "*rounds"]  # a user's part broke a limit, or the samples are too few
    client_energy_j: Float[Array, "*rounds N"]
    upload_bits: Float[Array, "*rounds"]  # of all that arrived
    # These are None without batteries.
    sat_out: Bool[Array, "*rounds N"] | None = None
    flat: Bool[Array, "*rounds N"] | None = None  # after the round, as is the next
    energy_left_j: Float[Array, "*rounds"] | None = None  # in all M batteries
    # These are never None. They come last so that the others keep their places.
    server_energy_j: Float[Array, "*rounds"] | None = None  # for the twins
    twin_share: Float[Array, "*rounds"] | None = None  # their part of the aggregate's weight
    aggregated: Bool[Array, "*rounds"] | None = None  # there was an aggregate
