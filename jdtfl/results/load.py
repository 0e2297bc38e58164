"""`load`: open a result folder of any kind."""

import contextlib
import os
from pathlib import Path

from jdtfl.engine.folder import MANIFEST, Manifest, outdated_reason, read_manifest
from jdtfl.releases.faults import faults_in
from jdtfl.releases.migration import upgrade_manifest
from jdtfl.results.grid import Results
from jdtfl.results.reproduction import GRIDS, Reproduction
from jdtfl.settings import InputError
from jdtfl.system.messages import note
from jdtfl.training.result import TrainingRun

_WRITTEN_AT_THE_END: dict[str, type[TrainingRun | Reproduction]] = {
    "run": TrainingRun,
    "reproduction": Reproduction,
}


def _read_upgraded(folder: Path) -> Manifest | None:
    manifest = read_manifest(folder)
    return manifest and upgrade_manifest(manifest)


def _note_faults(folder: Path, manifest: Manifest) -> None:
    if faults := faults_in(manifest):
        note(f"run {folder} again before you use its results, since {outdated_reason(faults)}")
    root = folder / GRIDS if manifest["kind"] == "reproduction" else folder
    for name in manifest.get("grids", ()):
        with contextlib.suppress(InputError):
            if inner := _read_upgraded(root / name):
                _note_faults(root / name, inner)


def load(folder: str | os.PathLike[str]) -> Results | TrainingRun | Reproduction:
    """Open a result folder of any kind, from this release or an earlier one.

    A grid that was interrupted shows the work that was finished. If a fault of an earlier release
    may have affected the results, a note says so.

    Args:
        folder: The folder that `run_grid`, `train`, `reproduce` or a command wrote.

    Returns:
        `Results` for a grid, a `TrainingRun` for one run, or a `Reproduction`.

    Example:
        >>> import jdtfl
        >>> grid = {"trials": 1000, "axes": {"bandwidth_hz": ["1 MHz", "2 MHz"]}}
        >>> folder = jdtfl.run_grid(grid, progress=False, figures=False).folder
        >>> jdtfl.load(folder)["trials"].tolist()
        [1000, 1000]
    """
    folder = Path(folder).expanduser()
    manifest = _read_upgraded(folder)
    if manifest is None:
        raise InputError(f"{folder} is not a result folder: it has no {MANIFEST}")
    _note_faults(folder, manifest)
    if manifest["kind"] == "group":
        parts = {name: _read_upgraded(folder / name) for name in manifest["grids"]}
        started = {n: Results(folder / n, m) for n, m in parts.items() if m}
        return Results(folder, manifest, {}, started)
    if manifest["kind"] not in _WRITTEN_AT_THE_END:
        return Results(folder, manifest)
    if not manifest["complete"]:
        raise InputError(f"the run in {folder} was interrupted: the same command finishes it")
    try:
        return _WRITTEN_AT_THE_END[manifest["kind"]](folder, manifest)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{folder} is damaged ({error}): the same command writes it anew"
        ) from None
