"""The claims on accuracy, in Figs. 5 to 8. Runs with the same trial index are paired."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jdtfl.paper.evidence import TrainingRuns
from jdtfl.paper.verdicts import Check, claim, mean_check

# A gap below this is "small" or "near", and one above it "marked".
GAP_POINTS = 2

DATASET_NAMES = {"mnist": "MNIST", "cifar10": "CIFAR-10"}
SCHEMES = ("proposed", "no_twin", "oma", "ideal")

_NEAR: dict[str, Any] = {"above": -GAP_POINTS, "below": GAP_POINTS}
_DEFENDED = list(itertools.product(("proposed", "benchmark"), (0, 0.3, 0.5)))

_Defended = tuple[str, float]  # a variant, and the share of poisoners


def _lead(label: str, first: np.ndarray, second: np.ndarray, **bounds: float) -> Check:
    """Check by how much `first` is ahead of `second`, over the trials that both have."""
    both = min(len(first), len(second))
    return mean_check(label, "points", first[:both] - second[:both], **(bounds or {"above": 0}))


def _poisoned_lead(
    runs: TrainingRuns, dataset: str, first: _Defended, second: _Defended, **bounds: float
) -> Check:
    label = " − ".join(f"{variant} at {share:.0%}" for variant, share in (first, second))
    ahead, behind = (
        runs.percent(dataset=dataset, variant=variant, poisoners=share)
        for variant, share in (first, second)
    )
    return _lead(label, ahead, behind, **bounds)


@claim("fig5", "On MNIST without poisoners, the proposed scheme and the benchmark are alike.")
def mnist_clean_alike(runs: TrainingRuns) -> Iterator[Check]:
    yield _poisoned_lead(runs, "mnist", ("proposed", 0), ("benchmark", 0), **_NEAR)


@claim("fig5", "On MNIST with 30% poisoners, the proposed scheme beats the benchmark.")
def mnist_30_beats_benchmark(runs: TrainingRuns) -> Iterator[Check]:
    yield _poisoned_lead(runs, "mnist", ("proposed", 0.3), ("benchmark", 0.3))


@claim("fig5", "On MNIST, 50% poisoners harm the benchmark markedly, and leave it far behind.")
def mnist_50_benchmark_far_behind(runs: TrainingRuns) -> Iterator[Check]:
    for ahead in (("proposed", 0.5), ("benchmark", 0)):
        yield _poisoned_lead(runs, "mnist", ahead, ("benchmark", 0.5), above=GAP_POINTS)


@claim("fig5", "On CIFAR-10, the proposed scheme without poisoners is the best of the six.")
def cifar_clean_is_best(runs: TrainingRuns) -> Iterator[Check]:
    for other in _DEFENDED[1:]:
        yield _poisoned_lead(runs, "cifar10", ("proposed", 0), other)


@claim("fig5", "On CIFAR-10, the proposed scheme with 30% poisoners beats the remaining four.")
def cifar_30_is_second(runs: TrainingRuns) -> Iterator[Check]:
    for other in _DEFENDED[2:]:
        yield _poisoned_lead(runs, "cifar10", ("proposed", 0.3), other)


@claim("fig5", "On CIFAR-10 without poisoners, the benchmark's weights put it behind.")
def cifar_clean_beats_benchmark(runs: TrainingRuns) -> Iterator[Check]:
    yield _poisoned_lead(runs, "cifar10", ("proposed", 0), ("benchmark", 0))


@claim("fig5", "On CIFAR-10, the benchmark with 50% poisoners is the worst of the six.")
def cifar_50_benchmark_is_worst(runs: TrainingRuns) -> Iterator[Check]:
    for other in _DEFENDED[:-1]:
        yield _poisoned_lead(runs, "cifar10", other, ("benchmark", 0.5))


def _noisy(
    runs: TrainingRuns, dataset: str, less: float, more: float
) -> tuple[np.ndarray, np.ndarray]:
    first, second = (runs.percent(dataset=dataset, twin_noise=noise) for noise in (less, more))
    return first, second


@claim("fig6", "Accuracy falls as the twin's deviation grows, on both data sets.")
def deviation_lowers_accuracy(runs: TrainingRuns) -> Iterator[Check]:
    for dataset, name in DATASET_NAMES.items():
        for less, more in itertools.pairwise((0, 0.3, 0.6)):
            yield _lead(f"{name}: deviation {less} − {more}", *_noisy(runs, dataset, less, more))


@claim("fig6", "On MNIST, the deviation makes only a small difference.")
def mnist_bears_deviation(runs: TrainingRuns) -> Iterator[Check]:
    for deviation in (0.3, 0.6):
        yield _lead(f"deviation 0 − {deviation}", *_noisy(runs, "mnist", 0, deviation), **_NEAR)


@claim("fig6", "On CIFAR-10, a deviation of 0.6 lowers accuracy markedly.")
def cifar_suffers_from_deviation(runs: TrainingRuns) -> Iterator[Check]:
    yield _lead("deviation 0 − 0.6", *_noisy(runs, "cifar10", 0, 0.6), above=GAP_POINTS)


@claim("fig6", "CIFAR-10 is more sensitive to the deviation than MNIST.")
def cifar_is_more_sensitive(runs: TrainingRuns) -> Iterator[Check]:
    cifar, mnist = (np.subtract(*_noisy(runs, name, 0, 0.6)) for name in ("cifar10", "mnist"))
    yield _lead("loss at 0.6: CIFAR-10 − MNIST", cifar, mnist)


def _scheme_lead(
    runs: TrainingRuns,
    partition: str,
    first: str,
    second: str,
    measure: str = "late_accuracy",
    **bounds: Any,
) -> Check:
    ahead, behind = (runs.percent(measure, partition=partition, scheme=s) for s in (first, second))
    return _lead(f"{first} − {second}", ahead, behind, **bounds)


def _beats_rivals(
    runs: TrainingRuns, partition: str, measure: str = "late_accuracy"
) -> Iterator[Check]:
    for rival in ("no_twin", "oma"):
        yield _scheme_lead(runs, partition, "proposed", rival, measure)


@claim("fig7", "On IID MNIST, every scheme reaches over 95%.")
def mnist_iid_over_95(runs: TrainingRuns) -> Iterator[Check]:
    for scheme in SCHEMES:
        best = runs.percent("best_accuracy", partition="iid", scheme=scheme)
        yield mean_check(f"best accuracy of {scheme}", "%", best, above=95)


@claim("fig7", "On IID MNIST, the proposed scheme beats no twin and OMA.")
def mnist_iid_beats_rivals(runs: TrainingRuns) -> Iterator[Check]:
    yield from _beats_rivals(runs, "iid")


@claim("fig7", "On IID MNIST, the proposed scheme is near the ideal.")
def mnist_iid_near_ideal(runs: TrainingRuns) -> Iterator[Check]:
    yield _scheme_lead(runs, "iid", "ideal", "proposed", below=GAP_POINTS)


@claim("fig7", "On non-IID MNIST, every scheme is markedly less accurate.")
def mnist_non_iid_drops(runs: TrainingRuns) -> Iterator[Check]:
    for scheme in SCHEMES:
        iid, non_iid = (runs.percent(partition=p, scheme=scheme) for p in ("iid", "non_iid"))
        yield _lead(f"{scheme}: IID − non-IID", iid, non_iid, above=GAP_POINTS)


@claim("fig7", "On non-IID MNIST, the proposed scheme beats no twin and OMA.")
def mnist_non_iid_beats_rivals(runs: TrainingRuns) -> Iterator[Check]:
    yield from _beats_rivals(runs, "non_iid")


@claim(
    "fig7", "On non-IID MNIST, OMA is the worst.", defaults="OMA selects as many clients as NOMA"
)
def mnist_non_iid_oma_is_worst(runs: TrainingRuns) -> Iterator[Check]:
    for other in ("proposed", "no_twin", "ideal"):
        yield _scheme_lead(runs, "non_iid", other, "oma")


@claim("fig8", "On IID CIFAR-10, the proposed scheme beats no twin and OMA.")
def cifar_iid_beats_rivals(runs: TrainingRuns) -> Iterator[Check]:
    yield from _beats_rivals(runs, "iid")


@claim("fig8", "On IID CIFAR-10, the proposed scheme is below the ideal by a small gap.")
def cifar_iid_just_below_ideal(runs: TrainingRuns) -> Iterator[Check]:
    yield _scheme_lead(runs, "iid", "ideal", "proposed", above=0, below=GAP_POINTS)


@claim("fig8", "On non-IID CIFAR-10, the proposed scheme's best accuracy beats no twin and OMA.")
def cifar_non_iid_beats_rivals(runs: TrainingRuns) -> Iterator[Check]:
    yield from _beats_rivals(runs, "non_iid", "best_accuracy")


@claim("fig8", "On non-IID CIFAR-10, the proposed scheme's best accuracy is near the ideal.")
def cifar_non_iid_near_ideal(runs: TrainingRuns) -> Iterator[Check]:
    yield _scheme_lead(runs, "non_iid", "ideal", "proposed", "best_accuracy", below=GAP_POINTS)
