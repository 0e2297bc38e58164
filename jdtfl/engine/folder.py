"""A result folder: its manifest, its lock, and the rule that nothing is overwritten unasked."""

import contextlib
import importlib.metadata
import itertools
import json
import logging
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from jdtfl.engine.devices import describe_devices
from jdtfl.engine.files import PARTIAL, write_bytes
from jdtfl.engine.stopping import StopRule
from jdtfl.faults import CORRECTED, why_redone
from jdtfl.settings import InputError
from jdtfl.settings.notes import note

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
WORK = "work"

Manifest = dict[str, Any]

_TABLES = ("summary.csv", "rounds.csv")
_REQUESTED = {"quick": "--quick", "seed": "--seed", "changed": "--set"}
_OUTDATED = "they predate a correction"
_log = logging.getLogger(__name__)


class DamagedManifestError(InputError):
    pass


def new_manifest(kind: str, **entries: Any) -> Manifest:
    versions = {"python": platform.python_version()}
    for package in ("jdtfl", "jax", "jaxlib", "numpy", "flax", "optax"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    head = {"format_version": FORMAT_VERSION, "kind": kind, "complete": False}
    head["corrected"] = list(CORRECTED)
    return {**head, "versions": versions, "device": describe_devices(), **entries}


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it has none."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format_version"])
        if version <= FORMAT_VERSION:
            manifest["kind"], manifest["complete"]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedManifestError(f"{path} is damaged, or is not from jdtfl") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, from a newer jdtfl; "
            f"this one reads up to {FORMAT_VERSION}. Upgrade jdtfl, or choose another folder"
        )
    return manifest


def outdated(faults: list[str]) -> str | None:
    return f"{_OUTDATED}: {'; '.join(faults)}" if faults else None


def _difference(old: Manifest, new: Manifest) -> str | None:
    """What the old results hold that the new ones would lose, if anything."""
    if old["kind"] != new["kind"]:
        return "another kind of run"
    if old["kind"] == "reproduction":
        changed = [name for name in ("quick", "seed", "changed") if old[name] != new[name]]
        return "; ".join(f"{_REQUESTED[n]} was {old[n]}, now {new[n]}" for n in changed) or None
    if old["kind"] == "group":
        return None if set(old["grids"]) <= set(new["grids"]) else "other grids"
    if not {p["id"] for p in old["points"]} <= {p["id"] for p in new["points"]}:
        was, now = (
            {
                **m["settings"],
                **m.get("axes", {}),
                **{k: m.get(k) for k in ("seed", "trial", "variants", "baseline", "data")},
            }
            for m in (old, new)
        )
        changed = [f"{n} was {was[n]}, now {now.get(n)}"[:120] for n in was if was[n] != now.get(n)]
        reasons = [*filter(None, [outdated(why_redone(old, new))]), *changed[:3]]
        return "; ".join(reasons) or "a plugged-in part has changed, or the jdtfl or JAX it runs in"
    if old["kind"] == "run":
        return f"it has {old['rounds']} rounds" if old["rounds"] > new["rounds"] else None
    if old["complete"] and old["trials"] > new["trials"]:
        return f"it has {old['trials']:,} trials a point"
    if old["complete"] and not StopRule(**new["stop"]).stops_no_sooner_than(
        StopRule(**old["stop"])
    ):
        return "it has a stricter stop rule"
    return "it has raw trials" if old["raw"] and not new["raw"] else None


def conflict(folder: Path, new: Manifest) -> str | None:
    """Why `new` may not be written into `folder` unasked."""
    try:
        old = read_manifest(folder)
        if old is None:
            return next((f"it has {name}" for name in _TABLES if (folder / name).exists()), None)
        return _difference(old, new)
    except (DamagedManifestError, KeyError, TypeError):
        # Work is named by all that defines it, so it is safe to go on with.
        ours = any(any(folder.glob(place)) for place in (WORK, f"*/{WORK}", "grids/fig?"))
        return None if ours else f"its {MANIFEST} is not from jdtfl"


def choose_folder(
    out: Any, name: str, conflict_in: Callable[[Path], str | None], overwrite: bool
) -> Path:
    """`out` if it may be used. Else the first of results/NAME, results/NAME-2... that may."""
    numbered = (Path("results", f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
    for folder in numbered if out is None else [Path(out).expanduser()]:
        reason = conflict_in(folder)
        if reason and _OUTDATED in reason and (overwrite or out is None):
            action = "replacing" if overwrite else "keeping, but not using,"
            note(f"{action} the results in {folder}, since {reason}")
        if overwrite or not reason:
            return folder
    raise InputError(
        f"{folder} holds different results ({reason}). "
        "Choose another --out, or replace them with --overwrite"
    )


def _set_aside_unknown_tables(folder: Path) -> None:
    try:
        read_manifest(folder)
    except DamagedManifestError as error:
        _log.warning("%s: writing a new one, and keeping the old tables as *.old", error)
        for path in folder.glob("*.csv"):
            path.replace(path.with_suffix(".csv.old"))


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and hold its lock, which the system frees if the process dies."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Some cloud drives cannot lock. Work files are atomic and named by content even so.
        with contextlib.suppress(NotImplementedError):
            lock.acquire()
        write_bytes(folder / f"{PARTIAL}probe", b"writable")
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {folder}: wait for it, or choose another --out"
        ) from None
    except OSError as error:
        lock.release()
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
    try:
        for place in (folder, folder / WORK, folder / "raw"):
            for leftover in place.glob(f"{PARTIAL}*"):
                leftover.unlink()
        _set_aside_unknown_tables(folder)
        yield
    finally:
        lock.release()
