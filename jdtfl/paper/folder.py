"""What a reproduction's folder already holds, and whether a new request would lose any of it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from jdtfl.engine.files import remove
from jdtfl.engine.folder import (
    MANIFEST,
    DamagedManifestError,
    Manifest,
    folder_conflict,
    outdated_reason,
    read_manifest,
)
from jdtfl.grids.jobs import Job, why_results_are_lost
from jdtfl.paper.plan import LATER_PRESETS, Request, grids_of
from jdtfl.paper.report import files_of
from jdtfl.releases.faults import faults_in
from jdtfl.results.grid import Results
from jdtfl.results.reproduction import GRIDS, PAGE

_REQUESTED = {"quick": "--quick", "seed": "--seed", "changed": "--set"}


def _other_request(old: Manifest, new: Manifest) -> str | None:
    changed = [name for name in _REQUESTED if old[name] != new[name]]
    return "; ".join(f"{_REQUESTED[n]} was {old[n]}, now {new[n]}" for n in changed) or None


def _earlier_figures(root: Path) -> list[str]:
    try:
        return (read_manifest(root) or {}).get("figures", [])
    except DamagedManifestError:
        return []


def _faults_of(root: Path, figure: str) -> list[str]:
    manifests = (read_manifest(path.parent) for path in (root / GRIDS / figure).rglob(MANIFEST))
    return sorted({fault for manifest in manifests if manifest for fault in faults_in(manifest)})


def conflict_in(
    root: Path, manifest: Manifest, figures: list[str], jobs: Mapping[str, Job]
) -> str | None:
    """Return why this request would lose or mix up results in `root`, or None."""
    if not (root / MANIFEST).exists():
        verdicts = (root / name for name in (PAGE, "claims.json", "claims.csv"))
        if taken := [*filter(Path.exists, verdicts), *files_of(root, figures)]:
            return f"it has {taken[0].name}"
    inside = (
        folder_conflict(root / GRIDS / name, job.manifest, why_results_are_lost)
        for name, job in jobs.items()
    )
    # A figure that stays on the page would stand beside corrected ones.
    staying = (
        outdated_reason([f"in {figure}, {fault}" for fault in _faults_of(root, figure)])
        for figure in _earlier_figures(root)
        if figure not in figures
    )
    return folder_conflict(root, manifest, _other_request) or next(
        filter(None, [*inside, *staying]), None
    )


def kept_figures(root: Path, manifest: Manifest, figures: list[str]) -> list[str]:
    """Return the earlier figures that stay, and remove the files of the others.

    A figure stays if it came from the same request, and no correction has outdated it.
    """
    earlier = _earlier_figures(root)
    replaced = bool(folder_conflict(root, manifest, _other_request))
    kept = [f for f in earlier if not replaced and (f in figures or not _faults_of(root, f))]
    for path in files_of(root, set(earlier) - set(kept)):
        remove(path)
    return kept


def _finished(root: Path, names: Iterable[str]) -> dict[str, Results] | None:
    grids = {}
    for name in names:
        folder = root / GRIDS / name
        if not (manifest := read_manifest(folder)) or not manifest["complete"]:
            return None
        grids[name] = Results(folder, manifest)
    return grids


def finished_grids(root: Path, figure: str, request: Request) -> dict[str, Results] | None:
    """Return one figure's grids as they are on disk, or None unless they are complete."""
    names = [name for name, _ in grids_of(figure, request)]
    released = [name for name in names if not name.startswith((*LATER_PRESETS.values(),))]
    return _finished(root, names) or _finished(root, released)
