"""The reproduction as one HTML page that needs no other file, no script and no network."""

import base64
import collections
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from jdtfl.engine.folder import Manifest
from jdtfl.engine.interval_warnings import warnings_in
from jdtfl.engine.stats import interval_in
from jdtfl.paper.claims.accuracy import DATASET_NAMES, GAP_POINTS
from jdtfl.paper.claims.cost import MARKED_PERCENT
from jdtfl.paper.evidence import MAIN_CASES
from jdtfl.paper.figures import Picture
from jdtfl.settings import SPECS, Settings
from jdtfl.training.metrics import LATE_ROUNDS

_TITLES = {
    "fig4": "Fig. 4: convergence of Algorithm 1",
    "fig5": "Fig. 5: poisoners",
    "fig6": "Fig. 6: the twin's deviation",
    "fig7": "Fig. 7: schemes on MNIST",
    "fig8": "Fig. 8: schemes on CIFAR-10",
    "fig9": "Fig. 9: total cost",
}


def _number(value: float) -> str:
    if math.isnan(value):
        return "none"
    if value == 0 or abs(value) >= 1000:
        text = f"{value:,.0f}"
    else:
        text = f"{value:,.2f}" if abs(value) >= 0.095 else f"{value:.2g}"
    return text.replace("-", "−")


def _effect(check: Mapping[str, Any]) -> str:
    mean, low, high = interval_in(check, "effect")
    if math.isnan(mean):
        return "no trial to compare"
    interval = "no interval" if math.isnan(low) else f"{_number(low)} to {_number(high)}"
    mark = "\N{NO-BREAK SPACE}?" if warnings_in(check) else ""
    unbroken = interval.replace(" ", "\N{NO-BREAK SPACE}")
    return f"{_number(mean)} {check['unit']} ({unbroken})" + mark


def _needs(check: Mapping[str, Any]) -> str:
    ends = {"above": check["must_be_above"], "below": check["must_be_below"]}
    bounds = (f"{side} {end:g}" for side, end in ends.items() if math.isfinite(end))
    return " and ".join(bounds).replace("-", "−")


def _value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_value(value)}" for name, value in values.items())


def _size(grid: Manifest) -> str:
    points, trials = len(grid["points"]), grid["trials"]
    if grid["kind"] == "cost":
        return f"{points} × {trials:,} cells"
    chosen = {name: grid["settings"][name] for name in ("dataset", "rounds")}
    rounds = Settings(**chosen).resolved("rounds")
    return f"{points} × {trials} {'runs' if trials > 1 else 'run'} of {rounds} rounds"


def page(
    folder: Path,
    manifest: Manifest,
    claims: Sequence[Mapping[str, Any]],
    pictures: Mapping[str, Sequence[Picture]],
    grids: Mapping[str, Manifest],
    cases: Mapping[str, Mapping[str, Any]],
) -> str:
    """Return the HTML of the page, with the pictures in `folder` embedded."""

    def embedded(picture: Picture) -> str:
        content = (folder / f"{picture.stem}.png").read_bytes()
        return "data:image/png;base64," + base64.b64encode(content).decode()

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jdtfl.paper", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        effect=_effect,
        needs=_needs,
        value=_value,
        assignments=_assignments,
        size=_size,
        embedded=embedded,
    )
    data = {name: facts for grid in grids.values() for name, facts in grid.get("data", {}).items()}
    return environment.get_template("page.html").render(
        manifest=manifest,
        claims=claims,
        counts=collections.Counter(claim["verdict"] for claim in claims),
        pictures=pictures,
        titles=_TITLES,
        grids=grids,
        cases=cases,
        data={DATASET_NAMES[name]: facts for name, facts in data.items()},
        # Grids that were finished earlier or elsewhere may have run on something else.
        platforms=list(
            dict.fromkeys((g["device"], _assignments(g["versions"])) for g in grids.values())
        ),
        specs=SPECS,
        main_cases=MAIN_CASES,
        late_rounds=LATE_ROUNDS,
        gap_points=GAP_POINTS,
        marked_percent=MARKED_PERCENT,
    )
