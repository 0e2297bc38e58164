"""First-use downloads, from the addresses and checksums in tensorflow-datasets' catalogue.

TFDS cannot prepare these data sets without TensorFlow, and its downloader can wait for ever. So the
files are fetched, checked and parsed here.
"""

import functools
import hashlib
from pathlib import Path
from typing import Any

from jdtfl.data import formats
from jdtfl.settings import InputError
from jdtfl.system.installation import require_packages
from jdtfl.system.locks import locked
from jdtfl.system.threads import interruptible

_RETRIES = 3
_TIMEOUT_S = 30.0
_PIECE_BYTES = 2**20


def catalogue(dataset: str) -> dict[str, Any]:
    """Return the size and the SHA-256 of each of the data set's files, by address."""
    # Not tfds.builder_cls, which may look for community catalogues in the cloud.
    import tensorflow_datasets.image_classification  # noqa: F401
    from tensorflow_datasets.core import registered

    return dict(registered.imported_builder_cls(dataset).url_infos)


def is_cached(dataset: str, cache: Path) -> bool:
    """Return whether files of the right sizes are in the cache. `download` checks their content."""
    require_packages("downloads")
    sizes = {path.stat().st_size for path in cache.rglob("*") if path.is_file()}
    return bool(sizes) and all(int(file.size) in sizes for file in catalogue(dataset).values())


def _is_intact(path: Path, entry: Any) -> bool:
    if not path.is_file() or path.stat().st_size != int(entry.size):
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == entry.checksum


def _fetch(url: str, entry: Any, cache: Path) -> Path:
    """Return the file in `cache` that has the listed checksum, after downloading it if need be."""
    import requests
    from rich.console import Console
    from rich.progress import track

    if found := next((path for path in cache.rglob("*") if _is_intact(path, entry)), None):
        return found
    path, pieces = cache / url.rpartition("/")[2], -(-int(entry.size) // _PIECE_BYTES)
    with requests.Session() as session, path.open("wb") as file:
        session.mount(url, requests.adapters.HTTPAdapter(max_retries=_RETRIES))
        with session.get(url, stream=True, timeout=_TIMEOUT_S) as response:
            response.raise_for_status()
            content = response.iter_content(_PIECE_BYTES)
            file.writelines(track(content, path.name, pieces, console=Console(stderr=True)))
    if not _is_intact(path, entry):
        path.unlink()
        raise OSError("the file that arrived fails its checksum")
    return path


def download(dataset: str, cache: Path) -> formats.Arrays:
    """Return the arrays of a built-in data set, after fetching any file that the cache lacks."""
    require_packages("downloads")
    files = catalogue(dataset)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with locked(cache, wait=True):
            paths = {
                url: interruptible(functools.partial(_fetch, url, entry, cache))
                for url, entry in files.items()
            }
    except OSError as error:
        reason = str(error).partition("\n")[0][:200]
        if "timed out" in str(error):
            reason = f"the server sent nothing for {_TIMEOUT_S:g} s"
        raise InputError(
            f"could not download {dataset} into {cache}: {reason}. Try again, or fetch these on a "
            "machine with a network and pass their folder as --data PATH or JDTFL_DATA: "
            + " ".join(files)
        ) from None
    if dataset == "cifar10":
        return formats.read_cifar_archive(next(iter(paths.values())))
    named = ((formats.idx_name(url), path) for url, path in paths.items())
    return formats.read_idx({name.part: [path] for name, path in named if name})
