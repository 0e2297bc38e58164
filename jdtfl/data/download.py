"""First-use downloads through tensorflow-datasets' catalogue and downloader.

TFDS cannot prepare these data sets without TensorFlow, so the checked files are parsed here.
"""

import contextlib
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jdtfl.data import formats
from jdtfl.locks import locked
from jdtfl.settings import InputError
from jdtfl.settings.needs import require
from jdtfl.threads import interruptible

_RETRIES = 3
_SILENCE_S = 30.0


def catalogue(dataset: str) -> dict[str, Any]:
    """The size and SHA-256 of each of the data set's files, by address."""
    # Not tfds.builder_cls, which may look for community catalogues in the cloud.
    import tensorflow_datasets.image_classification  # noqa: F401
    from tensorflow_datasets.core import registered

    return dict(registered.imported_builder_cls(dataset).url_infos)


def is_cached(dataset: str, cache: Path) -> bool:
    """Judge by the files' sizes. `download` checks their content."""
    require("downloads")
    sizes = {path.stat().st_size for path in cache.rglob("*") if path.is_file()}
    return bool(sizes) and all(int(file.size) in sizes for file in catalogue(dataset).values())


@contextlib.contextmanager
def _impatient() -> Iterator[None]:
    """TFDS tries ten times, which takes minutes without a network, and sets no timeout."""
    from tensorflow_datasets.core.download import downloader

    changes: dict[str, Any] = {"MAX_RETRIES": _RETRIES}
    if hasattr(downloader, "_open_url"):
        changes["_open_url"] = functools.partial(downloader._open_url, timeout=_SILENCE_S)
    usual = {name: getattr(downloader, name, None) for name in changes}
    vars(downloader).update(changes)
    try:
        yield
    finally:
        vars(downloader).update(usual)


def download(dataset: str, cache: Path) -> formats.Arrays:
    require("downloads")
    import tensorflow_datasets as tfds

    files = catalogue(dataset)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with locked(cache, wait=True), contextlib.redirect_stdout(sys.stderr), _impatient():
            manager = tfds.download.DownloadManager(
                download_dir=cache,
                dataset_name=dataset,
                url_infos=files,
                force_checksums_validation=True,
            )
            found = interruptible(lambda: manager.download({url: url for url in files}))
            paths = {url: Path(path) for url, path in found.items()}
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        if "checksum" in str(error).lower():
            reason = "the file that arrived fails its checksum"
        elif "timed out" in str(error):
            reason = f"the server sent nothing for {_SILENCE_S:g} s"
        raise InputError(
            f"could not download {dataset} into {cache}: {reason}. Try again, or fetch these on a "
            "machine with a network and pass their folder as --data PATH or JDTFL_DATA: "
            + " ".join(files)
        ) from None
    if dataset == "cifar10":
        return formats.read_cifar_archive(next(iter(paths.values())))
    named = ((formats.idx_name(url), path) for url, path in paths.items())
    return formats.read_idx({name.part: [path] for name, path in named if name})
