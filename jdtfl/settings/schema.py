"""Every setting, with its default, its limits and the source of the default."""

import dataclasses
from typing import Any

from jdtfl.settings.groups import DRAW_SETTINGS, PER_CLIENT_SETTINGS
from jdtfl.settings.spec import Spec, choice, flag, part, quantity, size
from jdtfl.settings.spelling import unknown_name

MAX_SELECTED = 1024

_PAPER: dict[str, Any] = {"source": "paper"}
_TRAINING: dict[str, Any] = {"training_only": True}
_PAPER_TRAINING = _PAPER | _TRAINING


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class SettingFields:
    """The declaration of every setting. `Settings` adds the behaviour."""

    clients: int = size(20, 1, 100_000, "M, the number of clients", **_PAPER_TRAINING)
    selected: int = size(5, 1, MAX_SELECTED, "N, the clients that share the uplink", **_PAPER)

    radius_m: float = quantity(500, 1, 1e5, "outer radius of the ring of clients", **_PAPER)
    min_distance_m: float = quantity(10, 1, 1e5, "inner radius of the ring of clients")
    carrier_hz: float = quantity(
        1e9, 1e6, 1e12, "carrier frequency", only_for={"path_loss": ["free_space_1m"]}, **_PAPER
    )
    bandwidth_hz: float = quantity(1e6, 1e2, 1e11, "B, the total uplink bandwidth", **_PAPER)
    path_loss_exponent: float = quantity(
        3.76,
        0,
        8,
        "path-loss exponent",
        only_for={"path_loss": ["free_space_1m", "distance"]},
        **_PAPER,
    )
    path_loss: Any = part("free_space_1m", "free_space_1m distance macro_cell", "the path-loss law")
    fading: Any = part(
        "rayleigh", "rayleigh rician nakagami none", "small-scale fading, of unit mean"
    )
    rician_k: float = quantity(
        3, 0, 1e4, "Rician K-factor, linear", only_for={"fading": ["rician"]}
    )
    nakagami_m: float = quantity(2, 0.5, 100, "Nakagami shape m", only_for={"fading": ["nakagami"]})
    shadowing_db: float = quantity(0, 0, 20, "standard deviation of log-normal shadowing")
    fading_correlation: float = quantity(
        0, 0, 1, "ρ, correlation of fading between rounds", needs=["fading"], **_TRAINING
    )
    noise_dbm_per_hz: float = quantity(-174, -220, -80, "noise power spectral density", **_PAPER)
    sic_residual: float = quantity(0, 0, 1, "share of a signal's power that SIC leaves behind")
    subchannels: int = size(
        1,
        1,
        MAX_SELECTED,
        "equal parts of the band, each with its own SIC or its own sum over the air",
    )
    decoding_order: Any = part(
        "gain",
        "gain tolerance gain_per_cycle best",
        "the order of SIC, or of TDMA's slots",
        **_PAPER,
    )
    pairing: Any = part("rank", "rank best", "which clients share a sub-channel")
    downlink_power_w: Any = quantity(
        None, 1e-9, 1e6, "the server's power for broadcasting the model; None takes no time"
    )

    delivery: Any = part(
        "perfect", "perfect packet_errors finite_blocklength", "which uploads are lost", **_PAPER
    )
    waterfall_threshold: float = quantity(
        1,
        0,
        1e9,
        "m, linear: an upload is lost with probability 1 − exp(−m / SINR)",
        only_for={"delivery": ["packet_errors"]},
    )
    block_length: float = quantity(
        1000,
        10,
        1e9,
        "n, the channel uses of one codeword",
        whole=True,
        only_for={"delivery": ["finite_blocklength"]},
    )
    rate_backoff: float = quantity(
        0.2,
        0,
        0.99,
        "share of the capacity that the code rate leaves unused",
        only_for={"delivery": ["finite_blocklength"]},
    )
    air_power: Any = part(
        "min_mse",
        "min_mse inversion",
        "power control for the sum",
        only_for={"scheme": ["over_the_air"]},
    )
    air_cutoff_snr: float = quantity(
        1,
        1e-6,
        1e12,
        "linear SNR at the maximum power, below which a client stays silent",
        only_for={"scheme": ["over_the_air"], "air_power": ["inversion"]},
    )

    power_min_w: float = quantity(0.01, 0, 1e3, "minimum transmit power", **_PAPER)
    power_max_w: float = quantity(0.1, 1e-9, 1e3, "maximum transmit power", **_PAPER)
    model_bits: float = quantity(1e6, 1, 1e13, "d, the size of one upload", **_PAPER)
    model_bits_spread: float = quantity(0, 0, 0.999, "a client's d is uniform within ± this share")
    cycles_per_sample: float = quantity(1e7, 1, 1e12, "c, CPU cycles for one sample", **_PAPER)
    capacitance: float = quantity(
        2e-28, 1e-34, 1e-20, "τ, effective switched capacitance", **_PAPER
    )
    freq_min_hz: float = quantity(1e9, 1e3, 1e13, "minimum client CPU frequency", **_PAPER)
    freq_max_hz: float = quantity(1e10, 1e3, 1e13, "maximum client CPU frequency", **_PAPER)
    server_freq_hz: float = quantity(1e11, 1e3, 1e16, "f_S, the server's CPU frequency", **_PAPER)
    deadline_s: float = quantity(10, 1e-4, 1e6, "T_max, the deadline of a round", **_PAPER)
    samples_min: float = quantity(500, 1, 1e7, "minimum data size D of a client", whole=True)
    samples_max: float = quantity(1500, 1, 1e7, "maximum data size D of a client", whole=True)
    twin_max_ratio: float = quantity(0.3, 0, 1, "v_max, the maximum twin ratio")
    twin_size_error: float = quantity(0, 0, 1e7, "ε, extra samples in each twin")

    energy_weight: float = quantity(1, 0, 1e12, "weight of a joule in the objective", **_PAPER)
    latency_weight: float = quantity(0, 0, 1e12, "weight of a second in the objective", **_PAPER)
    scheme: Any = part(
        "proposed",
        "proposed no_twin oma tdma fdma over_the_air random ideal",
        "allocation scheme",
        **_PAPER,
    )
    solver: str = choice(
        "dinkelbach", "dinkelbach closed_form optimal", "the clients' solver", **_PAPER
    )
    timing: str = choice("per_client", "per_client common", "when uploads start", **_PAPER)
    start: str = choice(
        "full_power",
        "full_power full_speed",
        "where Algorithm 2 starts",
        only_for={
            "scheme": ["proposed", "no_twin", "oma"],
            "solver": ["dinkelbach", "closed_form"],
        },
    )
    precision: str = choice("float32", "float32 float64", "precision of `draw` and the commands")

    dataset: str = choice(
        "mnist", "mnist fashion_mnist cifar10 custom", "the data set", **_PAPER_TRAINING
    )
    partition: Any = part(
        "iid",
        "iid non_iid dirichlet natural",
        "how the samples are split among clients",
        **_PAPER_TRAINING,
    )
    labels_per_client: Any = size(
        None,
        1,
        1000,
        "classes of each client; None is 5 on CIFAR-10, else 1",
        only_for={"partition": ["non_iid"]},
        **_PAPER_TRAINING,
    )
    dirichlet_alpha: float = quantity(
        0.5,
        1e-9,
        1e6,
        "concentration α; smaller is more skewed",
        only_for={"partition": ["dirichlet"]},
        **_TRAINING,
    )
    validation_samples: int = size(
        1000, 0, 100_000, "training samples that the server keeps for validation", **_TRAINING
    )

    model: Any = part(None, "mlp cnn", "None is cnn on CIFAR-10, else mlp", **_TRAINING)
    optimiser: Any = part(
        "sgd", "sgd momentum adam", "local optimiser of the clients and the twin", **_PAPER_TRAINING
    )
    learning_rate: float = quantity(0.01, 0, 1e9, "η, the local learning rate", **_PAPER_TRAINING)
    proximal_weight: float = quantity(
        0, 0, 1e6, "FedProx's μ, which adds μ/2 · ‖w − w_global‖² to a local loss", **_TRAINING
    )
    server_optimiser: Any = part(
        "fedavg", "fedavg fedavgm fedadam", "how the server applies the aggregate", **_TRAINING
    )
    server_learning_rate: Any = quantity(
        None, 0, 1e9, "None is 0.01 for fedadam, else 1", **_TRAINING
    )
    server_momentum: float = quantity(
        0.9,
        0,
        0.9999,
        "β of FedAvgM, or β1 of FedAdam",
        only_for={"server_optimiser": ["fedavgm", "fedadam"]},
        **_TRAINING,
    )
    rounds: Any = size(None, 1, 100_000, "None is 60 on CIFAR-10, else 200", **_TRAINING)
    time_budget_s: Any = quantity(
        None, 1e-6, 1e12, "simulated time after which no further round may end", **_TRAINING
    )
    local_epochs: int = size(2, 1, 1000, "passes over a client's samples in a round", **_TRAINING)
    batch_size: int = size(16, 1, 16_384, "samples in a mini-batch", **_TRAINING)
    client_loop: str = choice(
        "auto", "auto vmap map", "how clients train; auto is map on a CPU, else vmap", **_TRAINING
    )
    twin_noise: float = quantity(
        0.1,
        0,
        100,
        "the twin's deviation: a pixel gets this × U(−1, 1) added",
        needs=["twin_max_ratio"],
        **_TRAINING,
    )
    twin_noise_draw: str = choice(
        "each_round",
        "each_round once",
        "how often a sample's noise is drawn",
        needs=["twin_max_ratio", "twin_noise"],
        **_TRAINING,
    )
    oma_channels: Any = size(
        None,
        1,
        MAX_SELECTED,
        "maximum clients in a round; None is N",
        only_for={"scheme": ["oma"]},
        **_TRAINING,
    )

    accounting: str = choice(
        "paper",
        "paper actual",
        "actual charges for every epoch and for the model's true size",
        **_PAPER_TRAINING,
    )
    server_energy_per_cycle_j: Any = quantity(
        None, 0, 1, "for the twins; None is a client's energy at freq_min_hz", **_TRAINING
    )
    compressor: Any = part("none", "none top_k quantise", "compression of the uploads", **_TRAINING)
    kept_share: float = quantity(
        0.01,
        1e-9,
        1,
        "share of entries that are sent",
        only_for={"compressor": ["top_k"]},
        **_TRAINING,
    )
    quantiser_bits: float = quantity(
        8,
        2,
        16,
        "bits for an entry, with its sign",
        whole=True,
        only_for={"compressor": ["quantise"]},
        **_TRAINING,
    )
    error_feedback: bool = flag(
        "add the compression error to the next upload", needs=["compressor"], **_TRAINING
    )
    battery_j: Any = quantity(
        None, 1e-9, 1e15, "a client's energy for the whole run; None is no limit", **_TRAINING
    )
    battery_spread: float = quantity(
        0,
        0,
        0.999,
        "a client's battery is uniform within ± this share",
        needs=["battery_j"],
        **_TRAINING,
    )
    target_accuracy: Any = quantity(
        None, 0, 1, "report the rounds, seconds and joules to this test accuracy", **_TRAINING
    )

    selection: Any = part(
        "reputation",
        "reputation uniform round_robin best_channel",
        "client selection policy",
        **_PAPER_TRAINING,
    )
    weight_accuracy: float = quantity(
        0.3, 0, 1, "ξ1, weight of accuracy contribution", **_PAPER_TRAINING
    )
    weight_staleness: float = quantity(
        0.5, 0, 1, "ξ2, weight of model staleness", **_PAPER_TRAINING
    )
    weight_interaction: float = quantity(
        0.2, 0, 1, "ξ3, weight of positive interactions", **_PAPER_TRAINING
    )
    forgiveness: float = quantity(
        0, 0, 1, "share of negative interactions forgotten each round", **_TRAINING
    )
    weibull_ceiling: float = quantity(
        1, 0, 1e3, "ϖ1 of the accuracy contribution (12)", needs=["weight_accuracy"], **_TRAINING
    )
    weibull_scale: float = quantity(
        1, 0, 1e3, "ϖ2 of the accuracy contribution (12)", needs=["weight_accuracy"], **_TRAINING
    )
    weibull_rate: float = quantity(
        0.005,
        0,
        1e3,
        "ϖ3 of the accuracy contribution (12), per sample",
        needs=["weight_accuracy", "weibull_scale"],
        **_TRAINING,
    )

    poisoners: float = quantity(0, 0, 1, "share of the M clients that attack", **_PAPER_TRAINING)
    attack: Any = part(
        "label_flip",
        "label_flip sign_flip gaussian alie ipm",
        "the poisoning attack",
        **_PAPER_TRAINING,
    )
    attack_scale: float = quantity(
        1,
        0,
        1e6,
        "strength of an attack on the uploads",
        only_for={"attack": ["sign_flip", "gaussian", "alie", "ipm"]},
        **_TRAINING,
    )
    attack_start_round: float = quantity(
        1, 1, 1e6, "poisoners are honest before this round", whole=True, **_TRAINING
    )
    defence: Any = part(
        "roni",
        "roni none oracle class_check median trimmed_mean multi_krum geometric_median fltrust",
        "the server's defence; roni is reject on negative influence",
        **_PAPER_TRAINING,
    )
    roni_threshold: float = quantity(
        0.02,
        0,
        1e3,
        "rise in validation loss above which an upload is rejected",
        only_for={"defence": ["roni"]},
        **_TRAINING,
    )
    class_check_threshold: float = quantity(
        0.3,
        0,
        10,
        "mislabelling score above which an upload is rejected",
        only_for={"defence": ["class_check"]},
        **_TRAINING,
    )
    assumed_poisoners: float = quantity(
        0.2,
        0,
        0.5,
        "share of poisoners that the rule allows for",
        only_for={"defence": ["trimmed_mean", "multi_krum"]},
        **_TRAINING,
    )


SPECS: dict[str, Spec] = {
    f.name: dataclasses.replace(f.metadata["spec"], per_client=f.name in PER_CLIENT_SETTINGS)
    for f in dataclasses.fields(SettingFields)
}
DEFAULTS = {f.name: f.default for f in dataclasses.fields(SettingFields)}
# The settings of the game in a given cell.
GAME_SETTINGS = tuple(
    name
    for name, spec in SPECS.items()
    if not spec.training_only and name not in (*DRAW_SETTINGS, "selected", "precision")
)


def spec_of(name: str) -> Spec:
    """Return the description of a setting, or raise an error that suggests the nearest name."""
    if name not in SPECS:
        raise unknown_name("setting", name, SPECS)
    return SPECS[name]
