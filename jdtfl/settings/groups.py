"""The groups of settings, and of schemes, that several parts of jdtfl treat alike."""

MIN_MAX_PAIRS = (
    ("min_distance_m", "radius_m"),
    ("power_min_w", "power_max_w"),
    ("freq_min_hz", "freq_max_hz"),
    ("samples_min", "samples_max"),
)

# The settings that a cell may replace, client by client.
CLIENT_SETTINGS = (
    "cycles_per_sample",
    "power_min_w",
    "power_max_w",
    "freq_min_hz",
    "freq_max_hz",
    "twin_max_ratio",
    "model_bits",
    "twin_size_error",
)
OBJECTIVE_WEIGHTS = ("energy_weight", "latency_weight")
# The schemes whose solver the setting `solver` chooses.
SOLVER_SCHEMES = ("proposed", "no_twin", "oma", "over_the_air")
# These are solved by "optimal", whatever `solver` is.
ALWAYS_OPTIMAL_SCHEMES = ("tdma", "fdma")
# The schemes whose uplink is NOMA. Each other scheme has the name of its uplink.
NOMA_SCHEMES = ("proposed", "no_twin", "random")
ARRANGING_PARTS = ("decoding_order", "pairing")
# The settings whose parts are called on one cell, as `solve` does.
CELL_PARTS = ("scheme", *ARRANGING_PARTS, "air_power", "delivery")
PATH_LOSS_SETTINGS = ("path_loss", "carrier_hz", "path_loss_exponent")
# The settings that random clients are drawn from.
DRAW_SETTINGS = (
    *("radius_m", "min_distance_m", "samples_min", "samples_max", *PATH_LOSS_SETTINGS),
    *("shadowing_db", "fading", "rician_k", "nakagami_m", "model_bits_spread"),
)
# The settings that decide whether a data set has enough samples.
PARTITION_SETTINGS = (
    *("dataset", "partition", "labels_per_client", "clients"),
    *("samples_min", "samples_max", "validation_samples"),
)
REPUTATION_SETTINGS = (
    *("weight_accuracy", "weight_staleness", "weight_interaction"),
    *("weibull_ceiling", "weibull_scale", "weibull_rate"),
)
# The numbers among these may differ between clients.
PER_CLIENT_SETTINGS = frozenset(
    {
        *(*CLIENT_SETTINGS, *DRAW_SETTINGS, *REPUTATION_SETTINGS),
        *("forgiveness", "fading_correlation", "battery_j"),
    }
)
# Each of these makes a setting uniform within ± a share of its value.
SPREADS = {"model_bits": "model_bits_spread", "battery_j": "battery_spread"}
