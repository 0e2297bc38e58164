"""Which grids each of the paper's figures needs, and at what size."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jdtfl.engine.grid import Grid
from jdtfl.grids.sources import load_grids, presets
from jdtfl.paper.evidence import CONSTRAINED, DEFAULTS, FIXED_NOISE
from jdtfl.settings import InputError

FIGURES = ("fig4", "fig5", "fig6", "fig7", "fig8", "fig9")
OPTIMUM = "algorithm_2"
FIXED_NOISE_PRESET = "fig6_once"
FDMA_PRESET = "fig9_fdma"
# A folder of format 1 has these figures without these presets.
LATER_PRESETS = {"fig6": FIXED_NOISE_PRESET, "fig9": FDMA_PRESET}
ASSUMPTIONS_FOLDER = "assumptions"

# The values that the paper leaves out, each changed on its own.
ASSUMPTIONS: dict[str, dict[str, Any]] = {
    DEFAULTS: {},
    "no_path_loss_constant": {"path_loss": "distance"},
    "macro_cell": {"path_loss": "macro_cell"},
    "less_data": {"samples_min": 100, "samples_max": 500},
    "more_data": {"samples_min": 2000, "samples_max": 4000},
    "smaller_twin": {"twin_max_ratio": 0.1},
    "larger_twin": {"twin_max_ratio": 0.7},
}

# Claims on trends pair each cell across points, so these grids keep every trial.
_JUDGED_CELLS = 10_000
# With one seed there is no interval, so a short run passes no verdict on training.
_QUICK_SEEDS = 1
_QUICK_CELLS = 2000
_QUICK_ROUNDS = {"mnist": 40, "cifar10": 8}


class Request(NamedTuple):
    """What the user asked for, apart from the figures."""

    quick: bool
    seed: int
    seeds: int | None
    settings: Mapping[str, Any]


def chosen_figures(only: str | Iterable[Any] | None) -> list[str]:
    """Return the figures that "fig4,fig9" or a list such as ["Fig. 4", 9] names."""
    if only is None:
        return list(FIGURES)
    if isinstance(only, str):
        only = only.split(",")
    typed = only if isinstance(only, Iterable) else [only]
    chosen = set()
    for name in filter(None, (str(name).strip() for name in typed)):
        figure = "fig" + name.lower().removeprefix("figure").removeprefix("fig").strip(". ")
        if figure not in FIGURES:
            raise InputError(f"unknown figure {name!r}. Choose from: {', '.join(FIGURES)}.")
        chosen.add(figure)
    if not chosen:
        raise InputError(f"no figure is named. Choose from: {', '.join(FIGURES)}.")
    return sorted(chosen)


def case_folder(case: str, preset: str) -> str:
    """Return the name of the folder for a preset under one of the `ASSUMPTIONS`."""
    return f"{ASSUMPTIONS_FOLDER}/{case}/{preset}"


def _files(preset: str) -> list[str]:
    return [name for name in presets() if name.startswith(f"{preset}/")] or [preset]


def _preset(name: str, settings: Mapping[str, Any] | None = None, **entries: Any) -> Grid:
    # By its path, since a file of the user's with a preset's name would win over the preset.
    return load_grids(presets()[name], settings or {}, entries)[1][0]


def _sized(preset: str, request: Request, case: str | None = None) -> Grid:
    """Return a preset's grid at the requested size, under the assumptions of `case` if given."""
    grid = _preset(preset)
    own = {*grid.fixed, *grid.axes, *grid.baseline}.union(*grid.variants.values())
    if clash := sorted(own & request.settings.keys()):
        raise InputError(
            f"the claims need {preset}'s own {clash[0]}, so it cannot be set. "
            f"To explore it, run: jdtfl sweep --grid {preset} --set {clash[0]}=VALUE"
        )
    settings = {**request.settings, **ASSUMPTIONS[case or DEFAULTS]}
    entries: dict[str, Any] = {"seed": request.seed}
    if grid.task == "train":
        entries["trials"] = request.seeds or (_QUICK_SEEDS if request.quick else grid.trials)
        if request.quick:
            settings.setdefault("rounds", _QUICK_ROUNDS[grid.fixed["dataset"]])
    else:
        entries["trials"] = (
            _QUICK_CELLS if request.quick else _JUDGED_CELLS if case else grid.trials
        )
        entries["raw"] = (bool(case) and preset != OPTIMUM) or preset.startswith(FDMA_PRESET)
    return _preset(preset, settings, **entries)


def grids_of(figure: str, request: Request) -> Iterator[tuple[str, Grid]]:
    """Yield the name of the folder and the grid, for each grid of `figure`."""
    further = _files(LATER_PRESETS[figure]) if figure in LATER_PRESETS else []
    for preset in _files(figure) + further:
        yield preset, _sized(preset, request)
    for case in ASSUMPTIONS if figure == "fig9" else ():
        for preset in (*_files(figure), OPTIMUM):
            yield case_folder(case, preset), _sized(preset, request, case)


def stated_cases() -> dict[str, dict[str, Any]]:
    """Return the settings that each case changes, to show on the page."""
    usual, limited = (_preset(f"fig7/{case}").fixed for case in (DEFAULTS, CONSTRAINED))
    constrained = {name: value for name, value in limited.items() if name not in usual}
    return {CONSTRAINED: constrained, FIXED_NOISE: {"twin_noise_draw": "once"}, **ASSUMPTIONS}
