"""`load`: open a result folder of any kind."""

import contextlib
import os
from pathlib import Path

from jdtfl.engine.folder import MANIFEST, Manifest, outdated, read_manifest
from jdtfl.faults import faults_in
from jdtfl.grids.results import Results
from jdtfl.paper.reproduction import GRIDS, Reproduction
from jdtfl.settings import InputError
from jdtfl.system.messages import note
from jdtfl.training.run import TrainingRun

_WRITTEN_AT_THE_END: dict[str, type[TrainingRun | Reproduction]] = {
    "run": TrainingRun,
    "reproduction": Reproduction,
}


def _note_faults(folder: Path, manifest: Manifest) -> None:
    if faults := faults_in(manifest):
        note(f"run {folder} again before you use its results, since {outdated(faults)}")
    root = folder / GRIDS if manifest["kind"] == "reproduction" else folder
    for name in manifest.get("grids", ()):
        with contextlib.suppress(InputError):
            if inner := read_manifest(root / name):
                _note_faults(root / name, inner)


def load(folder: str | os.PathLike[str]) -> Results | TrainingRun | Reproduction:
    """Open a result folder. A grid that was interrupted shows the work that was finished."""
    folder = Path(folder).expanduser()
    manifest = read_manifest(folder)
    if manifest is None:
        raise InputError(f"{folder} is not a result folder: it has no {MANIFEST}")
    _note_faults(folder, manifest)
    if manifest["kind"] == "group":
        parts = {name: read_manifest(folder / name) for name in manifest["grids"]}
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
