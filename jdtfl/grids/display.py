"""A grid's summary as people read it: each mean with its interval, and each axis in its unit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jdtfl.cost.comparisons import COMMON, compared, is_common, lacks_common_cells
from jdtfl.cost.summary import has_own_objective
from jdtfl.engine.export import MOST_SHOWN_ROWS, Sheet
from jdtfl.engine.folder import Manifest, values_at_points
from jdtfl.engine.shown import Number, doubt_remarks, shown, with_interval
from jdtfl.engine.stats import interval_in
from jdtfl.grids.choosing import column_called
from jdtfl.grids.sources import KINDS
from jdtfl.settings.labels import SCHEME_NAMES, AxisDisplay
from jdtfl.settings.spelling import stem_of
from jdtfl.training.metrics import LATE_ROUNDS
from jdtfl.training.milestones import LIFETIME, TARGET

Row = Mapping[str, Any]
Printed = dict[str, tuple[str, float, int | None]]  # by heading: a column, its factor and digits

TRAINING_COSTS = {
    "paper": (
        "With accounting=paper, time and energy count one pass over the samples and an upload of\n"
        "model_bits, and joules to a target are the clients' alone. accounting=actual counts\n"
        "every epoch, the model's true size and the server's joules."
    ),
    "actual": (
        "With accounting=actual, time and energy count every epoch and the true upload, and\n"
        "joules to a target include the server's."
    ),
}
_COMMON_MEANS = "Means are over the common cells, which all that are compared serve."
_RANDOM_MEANS = (
    "\nrandom fails by chance, so it has no say: its means are over those that it serves."
)
_OWN_MEANS = (
    "Each mean is over that row's own feasible cells, which flatters the one that fails most.\n"
    "Run the grid again for means over common cells."
)
# What the intervals on recorded cells leave out, by task.
CAVEATS = {
    "cost": "the intervals take the cells as independent, which a trace's neighbours may not be",
    "train": "every run has the same recorded channels, so the intervals leave out their variation",
}
_POOL_INTERVALS = "the intervals include the sampling error of this pool of links"
_LEAST_PERCENTAGE = 1e-3  # smaller outages are printed as probabilities
_HEADINGS: dict[str, tuple[str, float]] = {
    "solver_used": ("Solver used", 1),
    COMMON: ("Common cells", 1),
}
_MILESTONES = {
    TARGET.missed: {name.replace("_", " "): name for name in TARGET.columns},
    LIFETIME.missed: {
        "energy left J": "energy_left_j",
        "lifetime, rounds": "lifetime_rounds",
        "lifetime s": "lifetime_s",
    },
}


def _printed(manifest: Manifest, rows: Sequence[Row]) -> Printed:
    printed: Printed = dict(KINDS[manifest["kind"]].printed)
    if any(0 < row.get("outage", 0) < _LEAST_PERCENTAGE for row in rows):
        del printed["outage %"]
        printed = {"outage": ("outage", 1, None), **printed}
    if not has_own_objective(rows):
        printed = {heading: own for heading, own in printed.items() if "objective" not in heading}
    return {
        heading: (compared(name, rows[0]), factor, digits)
        for heading, (name, factor, digits) in printed.items()
        if f"{name}_low" in rows[0]
    }


def _place(manifest: Manifest, row: Row, with_solver: bool = False) -> dict[str, str]:
    """An axis keeps its name and its stored values, unless the user wrote a unit."""
    looks, cells = manifest.get("looks", {}), {}
    for axis in manifest["axes"]:
        if "unit" in looks.get(axis, {}):
            scale = AxisDisplay.of(axis, looks)
            cells[f"{stem_of(axis)} {scale.symbol}"] = shown(scale.value(row[axis]))
        else:
            cells[axis] = shown(row[axis])
    return cells | ({"solver used": row["solver_used"]} if with_solver else {})


def _names_solvers(manifest: Manifest, rows: Sequence[Row]) -> bool:
    """A training grid does so only if its rows differ in that."""
    solvers = {row.get("solver_used", "none") for row in rows} - {"none"}
    return len(solvers) > (manifest["kind"] != "cost")


def _title(manifest: Manifest) -> str:
    how = "" if manifest["sampling"] == "random" else f" by {manifest['sampling']} sampling"
    return f"{manifest['name']}: {manifest['trials']:,} trials a point{how}, with 95% intervals"


def _remarks(manifest: Manifest, rows: Sequence[Row], names: Sequence[str]) -> list[str]:
    remarks = doubt_remarks(rows, names)
    if any(map(is_common, names)):
        has_random = any(values["scheme"] == "random" for values in values_at_points(manifest))
        remarks.insert(0, _COMMON_MEANS + _RANDOM_MEANS * has_random)
    elif lacks_common_cells(manifest):
        remarks.insert(0, _OWN_MEANS)
    if manifest["sampling"] == "rare" and "outage" in names:
        remarks.append("An outage's upper end allows for outages that no trial may have hit.")
    if source := manifest.get("channels"):
        caveat = CAVEATS[manifest["kind"]] if source["cells"] else _POOL_INTERVALS
        remarks.append(f"With {source.get('file', 'your channels')}, {caveat}.")
    if manifest["kind"] == "train":
        remarks.append(
            f"Final is the last round's accuracy. Late averages up to {LATE_ROUNDS} last rounds."
        )
        used = {values.get("accounting", "paper") for values in values_at_points(manifest)}
        remarks += [remark for name, remark in TRAINING_COSTS.items() if name in used]
    return remarks


def sheets_of(manifest: Manifest, every_row: Sequence[Row]) -> list[Sheet]:
    """For the console and for a notebook: the summary, and any target and batteries."""
    rows, printed = every_row[:MOST_SHOWN_ROWS], _printed(manifest, every_row)
    troubles = ("unsolved", "failed_invalid", "diverged")
    extra = [name for name in troubles if any(row.get(name) for row in every_row)]
    if any(row["stop_reason"] != "trials" for row in every_row):
        extra += ["trials", "stop_reason"]

    def cells(row: Row) -> dict[str, str]:
        effective = (name for name in ("effective_trials", "effective_outages") if name in row)
        return (
            {heading: with_interval(row, *own) for heading, own in printed.items()}
            | ({COMMON: Number(f"{row[COMMON]:,}")} if COMMON in row else {})
            | {name.replace("effective_", "eff. "): f"{row[name]:,.0f}" for name in effective}
            | {name: shown(row[name]) for name in extra}
        )

    left_out = len(every_row) - len(rows)
    more = [f"... and {left_out:,} more rows in summary.csv"] * bool(left_out)
    named = _names_solvers(manifest, every_row)
    sheets = [Sheet(_title(manifest), [_place(manifest, r, named) | cells(r) for r in rows], more)]
    names = [name for name, *_ in printed.values()]
    for missed, columns in _MILESTONES.items():
        table = [
            _place(manifest, row)
            | {heading: with_interval(row, name, 1, 1) for heading, name in columns.items()}
            | {missed.replace("_", " "): f"{row[missed]} of {row['trials']}"}
            for row in rows
            if not math.isnan(row.get(missed, math.nan))
        ]
        if table:
            sheets.append(Sheet("", table))
            names += columns.values()
    remarks = [*sheets[-1].remarks, *_remarks(manifest, rows, names)]
    return [*sheets[:-1], sheets[-1]._replace(remarks=remarks)]


def _says_something(row: Row, name: str) -> bool:
    """Not if it is empty, or compares a point with itself."""
    mean = interval_in(row, name).mean
    return not math.isnan(mean) and (mean != 0 or "_vs_" not in name)


def paper_sheet(manifest: Manifest, rows: Sequence[Row], columns: Sequence[str] | None) -> Sheet:
    """Every row, with the axes and these columns under the labels that figures give them."""
    printed = {name: digits for name, _, digits in _printed(manifest, rows).values()}
    reached = (own for missed, own in _MILESTONES.items() if missed in rows[0])
    usual = [*printed, *(name for own in reached for name in own.values())]
    usual = [name for name in usual if any(_says_something(row, name) for row in rows)]
    usual = (
        ["solver_used"] * _names_solvers(manifest, rows) + usual + [COMMON] * (COMMON in rows[0])
    )
    names = usual if columns is None else [column_called(name, rows[0]) for name in columns]

    def cell(row: Row, name: str) -> tuple[str, str]:
        if name in manifest["axes"]:
            scale, value = AxisDisplay.of(name, manifest.get("looks")), row[name]
            value = SCHEME_NAMES.get(value, value) if name == "scheme" else scale.value(value)
            return scale.label, shown(value)
        label, factor = {**_HEADINGS, **KINDS[manifest["kind"]].labels}.get(name, (name, 1))
        if f"{name}_low" not in row:
            return label, Number(f"{row[name]:,}") if type(row[name]) is int else shown(row[name])
        if (digits := printed.get(name, 3)) is None:
            label, factor = "Outage probability", 1
        return label.partition(",\n")[0] + "*" * is_common(name), with_interval(
            row, name, factor, digits
        )

    table = [dict(cell(row, name) for name in (*manifest["axes"], *names)) for row in rows]
    remarks = ["After ± stands the larger side of the interval.", *_remarks(manifest, rows, names)]
    footnote = f"* {_COMMON_MEANS}" if any(map(is_common, names)) else ""
    return Sheet(_title(manifest), table, remarks, footnote)
