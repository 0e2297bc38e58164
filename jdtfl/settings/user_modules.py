"""Importing the module that "module:name" means: the one beside the grid, as it is on disk now.

Python alone would return whichever module of that name it imported first, and miss later edits.
"""

import contextlib
import contextvars
import importlib
import importlib.machinery
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple


class _Imported(NamedTuple):
    """A module that was imported from a user's folder, as it was at that time."""

    path: Path
    source: bytes
    spec: Any  # `importlib.reload` replaces this.


_grid_folder = contextvars.ContextVar[Path | None]("grid_folder", default=None)
# The modules that were imported here. Users reload those that they have imported themselves.
_imported: dict[str, _Imported] = {}


@contextlib.contextmanager
def modules_beside(folder: Path) -> Iterator[None]:
    """Look for modules in a grid file's folder, and only then in the working folder."""
    token = _grid_folder.set(folder.resolve())
    try:
        yield
    finally:
        _grid_folder.reset(token)


def _is_installed(name: str) -> bool:
    top = name.partition(".")[0]
    libraries = [entry for entry in sys.path if entry.endswith("-packages")]
    found = importlib.machinery.PathFinder.find_spec(top, libraries)
    return top in (*sys.stdlib_module_names, "jdtfl") or found is not None


def _source_in(folders: list[Path], name: str) -> Path | None:
    """Return the user's file for a module, unless an installed package has that name."""
    stems = (folder.joinpath(*name.split(".")) for folder in folders)
    files = (file for stem in stems for file in (stem / "__init__.py", Path(f"{stem}.py")))
    found = next((file.resolve() for file in files if file.is_file()), None)
    return None if found is None or _is_installed(name) else found


def _file_of(name: str) -> Path | None:
    file = getattr(sys.modules.get(name), "__file__", None)
    return Path(file).resolve() if file else None


def _is_outdated(name: str, known: _Imported, folders: list[Path]) -> bool:
    """Return whether a module's file has changed, or another file now has its name."""
    if _source_in(folders, name) not in (None, known.path):
        return True
    is_reloaded = getattr(sys.modules.get(name), "__spec__", None) is not known.spec
    return not is_reloaded and known.path.is_file() and known.path.read_bytes() != known.source


def _unload(names: list[str]) -> dict[str, ModuleType]:
    """Remove these modules from `sys.modules`, with all others of their packages."""
    tops = {name.partition(".")[0] for name in names}
    return {n: sys.modules.pop(n) for n in list(sys.modules) if n.partition(".")[0] in tops}


@contextlib.contextmanager
def _search_path(first: list[Path], last: list[Path]) -> Iterator[None]:
    """Put folders before and after `sys.path` during an import."""
    path = list(sys.path)
    sys.path[:] = [*map(str, first), *path, *map(str, last)]
    # Python's bytecode files miss an edit of the same length within the same second.
    saved_flag, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        added = [entry for entry in sys.path if entry not in (*path, *map(str, first + last))]
        sys.path[:], sys.dont_write_bytecode = [*path, *added], saved_flag


def import_part_module(name: str) -> ModuleType:
    """Import a module for "module:name", again if it has been edited."""
    folders = [*filter(None, [_grid_folder.get()]), Path.cwd().resolve()]
    # All are unloaded together, since a module keeps what it has imported from its neighbours.
    if any(_is_outdated(own, known, folders) for own, known in _imported.items()):
        _unload(list(_imported))
        _imported.clear()
    source = _source_in(folders, name)
    shadowed = _unload([name]) if source and _file_of(name) not in (None, source) else {}
    before = set(sys.modules)
    try:
        with _search_path(*((folders, []) if source else ([], folders))):
            return importlib.import_module(name)
    finally:
        for own in set(sys.modules) - before - shadowed.keys():
            if (path := _file_of(own)) and path == _source_in(folders, own):
                _imported[own] = _Imported(path, path.read_bytes(), sys.modules[own].__spec__)
        sys.modules.update(shadowed)
