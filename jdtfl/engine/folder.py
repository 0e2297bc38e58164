"""A result folder: its manifest, its lock, and the rule that nothing is overwritten unasked."""

import contextlib
import importlib.metadata
import itertools
import json
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from jdtfl.engine.devices import describe_devices
from jdtfl.engine.files import PARTIAL, discard, replace, write_bytes
from jdtfl.engine.watch import say
from jdtfl.settings import InputError
from jdtfl.system.locks import locked
from jdtfl.system.messages import note

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
WORK = "work"

Manifest = dict[str, Any]

_TABLES = ("summary.csv", "rounds.csv")
_OTHER_CODE = "a plugged-in part has changed or has a callback, or jdtfl or JAX has changed"
_OUTDATED = "they predate a correction"


class DamagedManifestError(InputError):
    pass


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("jdtfl", "jax", "jaxlib", "numpy", "flax", "optax"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def new_manifest(kind: str, corrected: Iterable[str], **entries: Any) -> Manifest:
    """`corrected` names the faults of earlier releases that these results are free of."""
    head = {"format_version": FORMAT_VERSION, "kind": kind, "complete": False}
    head["corrected"] = list(corrected)
    return {**head, "versions": package_versions(), "device": describe_devices(), **entries}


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
    if manifest["kind"] in ("cost", "train"):
        manifest.setdefault("sampling", "random")  # format 1 has no other
    return manifest


def outdated(faults: list[str]) -> str | None:
    return f"{_OUTDATED}: {'; '.join(faults)}" if faults else None


def values_at_points(manifest: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Each point's settings, as JSON holds them. An older manifest lacks the later settings."""
    for point in manifest.get("points", ()):
        at = point.get("at", {})
        variant = manifest.get("variants", {}).get(at.get("variant"), {})
        yield {**manifest["settings"], **at, **variant}


def lost_points(
    old: Manifest, new: Manifest, corrections: Callable[[Manifest, Manifest], list[str]]
) -> str | None:
    """Why some points of `old` have no place in `new`, if so."""
    if {p["id"] for p in old["points"]} <= {p["id"] for p in new["points"]}:
        return None
    entries = ("seed", "sampling", "trial", "variants", "baseline", "data")
    was, now = (
        {**m["settings"], **m.get("axes", {}), **{name: m.get(name) for name in entries}}
        for m in (old, new)
    )
    changed = [f"{n} was {was[n]}, now {now.get(n)}"[:120] for n in was if was[n] != now.get(n)]
    if (before := old.get("channels")) != (after := new.get("channels")):
        names = (own.get("file", "an array") if own else "drawn" for own in (before, after))
        changed.insert(0, "the channels differ: they were {}, and are {}".format(*names))
    reasons = [*filter(None, [outdated(corrections(old, new))]), *changed[:3]]
    return "; ".join(reasons) or _OTHER_CODE


def conflict(
    folder: Path, new: Manifest, lost: Callable[[Manifest, Manifest], str | None]
) -> str | None:
    """Why `new` may not go into `folder` unasked. `lost` compares two manifests of its kind."""
    try:
        old = read_manifest(folder)
        if old is None:
            return next((f"it has {name}" for name in _TABLES if (folder / name).exists()), None)
        return lost(old, new) if old["kind"] == new["kind"] else "another kind of run"
    except (DamagedManifestError, KeyError, TypeError):
        # Work is named by all that defines it, so it is safe to go on with.
        ours = any(any(folder.glob(place)) for place in (WORK, f"*/{WORK}", "grids/fig?"))
        return None if ours else f"its {MANIFEST} is not from jdtfl"


def _choose_folder(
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
        note(f"{error}: writing a new one, and keeping the old tables as *.old")
        for path in folder.glob("*.csv"):
            replace(path, path.with_suffix(".csv.old"))


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and hold its lock."""
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(folder, wait=False))
            write_bytes(folder / f"{PARTIAL}probe", b"writable")
        except filelock.Timeout:
            raise InputError(
                f"another run is writing to {folder}: wait for it, or choose another --out"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
        for place in (folder, folder / WORK, folder / "raw"):
            for leftover in place.glob(f"{PARTIAL}*"):
                discard(leftover)
        _set_aside_unknown_tables(folder)
        yield


@contextlib.contextmanager
def result_folder(
    out: Any,
    name: str,
    conflict_in: Callable[[Path], str | None],
    overwrite: bool,
    progress: bool,
    inner: Iterable[str] = (),
) -> Iterator[Path]:
    """Choose the folder for some results, and claim it with its `inner` ones."""
    root = _choose_folder(out, name, conflict_in, overwrite)
    with contextlib.ExitStack() as locks:
        for folder in (root, *map(root.joinpath, inner)):
            locks.enter_context(claimed(folder))
        # Another run may have come and gone before the locks were taken.
        _choose_folder(root, name, conflict_in, overwrite)
        if progress:
            say(f"Device: {describe_devices()}. Results go to {root}")
        yield root
