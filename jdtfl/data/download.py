"""First-use downloads through tensorflow-datasets' catalogue and downloader.

TFDS cannot prepare these data sets without TensorFlow, so the checked files are parsed here.
"""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from jdtfl.data import formats
from jdtfl.settings import InputError


def catalogue(dataset: str) -> dict[str, Any]:
    """The size and SHA-256 of each of the data set's files, by address."""
    # Not tfds.builder_cls, which may look for community catalogues in the cloud.
    import tensorflow_datasets.image_classification  # noqa: F401
    from tensorflow_datasets.core import registered

    return dict(registered.imported_builder_cls(dataset).url_infos)


@contextlib.contextmanager
def _few_retries() -> Iterator[None]:
    """TFDS's ten retries would keep a user without a network waiting for minutes."""
    from tensorflow_datasets.core.download import downloader

    usual, downloader.MAX_RETRIES = getattr(downloader, "MAX_RETRIES", 0), 3
    try:
        yield
    finally:
        downloader.MAX_RETRIES = usual


def download(dataset: str, cache: Path) -> formats.Arrays:
    import tensorflow_datasets as tfds

    files = catalogue(dataset)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with (
            filelock.FileLock(cache / ".lock"),
            contextlib.redirect_stdout(sys.stderr),
            _few_retries(),
        ):
            manager = tfds.download.DownloadManager(
                download_dir=cache,
                dataset_name=dataset,
                url_infos=files,
                force_checksums_validation=True,
            )
            found = manager.download({url: url for url in files})
            paths = {url: Path(path) for url, path in found.items()}
    except Exception as error:
        corrupt = "checksum" in str(error).lower()
        said = str(error).partition("\n")[0][:200]
        reason = "the file that arrived fails its checksum" if corrupt else said
        raise InputError(
            f"could not download {dataset} into {cache}: {reason}. Try again, or fetch these on a "
            "machine with a network and pass their folder as --data PATH or JDTFL_DATA: "
            + " ".join(files)
        ) from None
    if dataset == "cifar10":
        return formats.read_cifar_archive(next(iter(paths.values())))
    named = ((formats.idx_name(url), path) for url, path in paths.items())
    return formats.read_idx({name.part: [path] for name, path in named if name})
