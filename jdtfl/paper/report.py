"""The verdicts on the claims, written as JSON, as CSV and as a page with the figures."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jdtfl.engine.files import write_bytes, write_csv, write_json
from jdtfl.engine.folder import Manifest
from jdtfl.engine.interval_warnings import format_warnings
from jdtfl.engine.stats import interval_columns
from jdtfl.paper.claims import CLAIMS
from jdtfl.paper.evidence import CONSTRAINED, DEFAULTS, FIXED_NOISE, Evidence
from jdtfl.paper.fdma import remark_on
from jdtfl.paper.figures import draw_figure
from jdtfl.paper.page import page
from jdtfl.paper.verdicts import Check, Claim, deciding_check, verdict_of

Entry = dict[str, Any]


def _check_entry(check: Check) -> Entry:
    return {
        "verdict": check.verdict,
        "check": check.label,
        **interval_columns("effect", check.effect),
        "unit": check.unit,
        "samples": check.samples,
        "must_be_above": check.above,
        "must_be_below": check.below,
        "warning": format_warnings({"effect": check.warning}),
    }


def judged(claim: Claim, evidence: Evidence) -> Entry:
    """Judge a claim in each case, and return its entry in claims.json."""
    cases = {}
    for case, results in evidence.cases.items():
        checks = list(claim.checks(results))
        if reason := claim.untestable.get(case):
            checks = [check.untestable(reason) for check in checks]
        cases[case] = {
            "verdict": verdict_of(checks),
            "deciding": _check_entry(deciding_check(checks)),
            "checks": [_check_entry(check) for check in checks],
        }
    head = {"claim": claim.name, "figure": claim.figure, "statement": claim.statement}
    remark = remark_on(claim.name, evidence.optima)
    return head | {"verdict": cases[DEFAULTS]["verdict"], "remark": remark, "cases": cases}


def _rows(claims: Iterable[Entry]) -> Iterator[Entry]:
    for claim in claims:
        head = {name: claim[name] for name in ("figure", "claim", "statement")}
        for case, outcome in claim["cases"].items():
            yield head | {"case": case} | outcome["deciding"]


def write_report(
    path: Path,
    manifest: Manifest,
    evidence: Mapping[str, Evidence],
    grids: Mapping[str, Manifest],
    cases: Mapping[str, Mapping[str, Any]],
) -> None:
    """Write the page to `path`, and the other files beside it. `cases` says what each changes."""
    folder = path.parent
    claims = [judged(claim, evidence[claim.figure]) for claim in CLAIMS if claim.figure in evidence]
    used = {case: cases[case] for case in cases if any(case in c["cases"] for c in claims)}
    request = {name: manifest[name] for name in ("format_version", "quick", "seed", "changed")}
    write_json(folder / "claims.json", request | {"cases": used, "claims": claims})
    write_csv(folder / "claims.csv", _rows(claims))
    pictures = {name: draw_figure(folder, name, each) for name, each in evidence.items()}
    write_bytes(path, page(folder, manifest, claims, pictures, grids, used).encode())


def files_of(folder: Path, figures: Iterable[str]) -> list[Path]:
    """Return the existing files in `folder` that belong to these figures."""
    variants = ("", f"_{CONSTRAINED}", f"_{FIXED_NOISE}", "_outage", "_fdma")
    names = itertools.product(figures, variants, (".png", ".pdf", ".csv"))
    return [path for name in names if (path := folder / "".join(name)).exists()]
