"""What a reproduction's folder already holds, and whether a new request would lose any of it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from jdtfl.report.paper.report import files_of
from jdtfl.runs.grid import Job
from jdtfl.runs.grid_tables import read_tables
from jdtfl.runs.paper.reproduction import GRIDS, PAGE
from jdtfl.runs.results import Results
from jdtfl.sweep.folder import MANIFEST, DamagedManifestError, Manifest, conflict, read_manifest


def conflict_in(
    root: Path, manifest: Manifest, figures: Iterable[str], jobs: Mapping[str, Job]
) -> str | None:
    if not (root / MANIFEST).exists():
        verdicts = (root / name for name in (PAGE, "claims.json", "claims.csv"))
        if taken := [*filter(Path.exists, verdicts), *files_of(root, figures)]:
            return f"it has {taken[0].name}"
    inside = (conflict(root / GRIDS / name, job.manifest) for name, job in jobs.items())
    return conflict(root, manifest) or next(filter(None, inside), None)


def kept_figures(root: Path, manifest: Manifest) -> list[str]:
    """The figures of an earlier, equal request. Those of one that is being replaced are removed."""
    try:
        earlier = (read_manifest(root) or {}).get("figures", [])
    except DamagedManifestError:
        return []
    if not conflict(root, manifest):
        return earlier
    for path in files_of(root, earlier):
        path.unlink()
    return []


def finished_grids(root: Path, names: Iterable[str]) -> dict[str, Results] | None:
    """The grids of one figure as they are on disk, or None unless all are complete."""
    grids = {}
    for name in names:
        folder = root / GRIDS / name
        if not (manifest := read_manifest(folder)) or not manifest["complete"]:
            return None
        grids[name] = Results(folder, manifest, read_tables(folder, manifest))
    return grids
