"""What figures call the schemes and the settings. Others go by their own names."""

# A scheme keeps its place in this order, and so its colour and marker, in every figure.
SCHEME_NAMES = {
    "proposed": "Proposed",
    "no_twin": "No twin",
    "oma": "OMA",
    "random": "Random",
    "ideal": "Ideal",
    "tdma": "TDMA",
    "fdma": "FDMA",
}

# A setting's label on an axis, and the factor that its values are divided by.
AXIS_LABELS = {
    "model_bits": ("Model size d (Mbit)", 1e6),
    "selected": ("Selected clients N", 1),
    "bandwidth_hz": ("Bandwidth B (MHz)", 1e6),
    "deadline_s": ("Deadline T (s)", 1),
    "radius_m": ("Cell radius (m)", 1),
    "power_max_w": ("Greatest power (W)", 1),
    "freq_max_hz": ("Greatest CPU frequency (GHz)", 1e9),
    "server_freq_hz": ("Server frequency (GHz)", 1e9),
    "twin_max_ratio": ("Greatest twin ratio", 1),
    "samples_max": ("Most samples on a client", 1),
    "energy_weight": ("Weight of a joule", 1),
    "latency_weight": ("Weight of a second", 1),
    "subchannels": ("Sub-channels", 1),
    "poisoners": ("Share of poisoners", 1),
    "local_epochs": ("Local epochs", 1),
    "kept_share": ("Share of entries kept", 1),
    "quantiser_bits": ("Bits for an entry", 1),
    "battery_j": ("Battery (J)", 1),
    "target_accuracy": ("Target accuracy (%)", 0.01),
}
