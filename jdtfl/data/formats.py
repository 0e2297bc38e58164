"""Readers for IDX, CIFAR-10, .npz and TFDS files. None of them ever unpickles."""

import contextlib
import gzip
import io
import json
import math
import re
import struct
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdtfl.data.dataset import MAX_BYTES
from jdtfl.data.tables.arrays import npz_variables
from jdtfl.data.tables.table import reading_as
from jdtfl.settings import InputError, located
from jdtfl.system.installation import require_packages

Arrays = Sequence[Any]  # training images and labels, then test images and labels

IDX_PARTS = ("train-images", "train-labels", "t10k-images", "t10k-labels")
CIFAR_BATCHES = (*(f"data_batch_{n}.bin" for n in range(1, 6)), "test_batch.bin")
_CIFAR_RECORD = 1 + 3 * 32 * 32
_NPZ_NAMES = (
    ("x_train", "train_images", "train_x"),
    ("y_train", "train_labels", "train_y"),
    ("x_test", "test_images", "test_x"),
    ("y_test", "test_labels", "test_y"),
)
_NPZ_MEGABYTES = 2 * MAX_BYTES // 2**20  # for the training and the test set
_KIND = "a data set's file"


class IdxName(NamedTuple):
    """What the name of an IDX file says.

    Attributes:
        prefix: The set of four files that it belongs to, such as "emnist-balanced".
        part: One of `IDX_PARTS`.
    """

    prefix: str
    part: str


def idx_name(name: str) -> IdxName | None:
    """Parse the name of an IDX file in any of its usual spellings, or return None."""
    found = re.fullmatch(
        r"(.*?)[-_.]?(train|t10k|test)[-_.](images|labels)[-_.]idx\d[-_.]ubyte(\.gz)?", name.lower()
    )
    if not found:
        return None
    return IdxName(found[1], f"{'train' if found[2] == 'train' else 't10k'}-{found[3]}")


def _idx_array(path: Path) -> np.ndarray:
    with located(path), reading_as(_KIND), path.open("rb") as plain:
        file: Any = gzip.open(plain) if plain.peek(2)[:2] == b"\x1f\x8b" else plain  # noqa: SIM115
        zeros, kind, dimensions = struct.unpack(">HBB", file.read(4))
        if zeros or kind != 8 or not 1 <= dimensions <= 4:
            raise InputError("not an IDX file of bytes")
        shape = struct.unpack(f">{dimensions}I", file.read(4 * dimensions))
        if (size := math.prod(shape)) > MAX_BYTES:
            raise InputError("its header claims more than the limit of 8 GB")
        content = file.read(size + 1)
        if len(content) != size:
            raise InputError(
                f"truncated or damaged: its header promises {size:,} bytes of data, and it has "
                f"{len(content):,}"
            )
        return np.frombuffer(content, np.uint8).reshape(shape)


def _array_of_copies(copies: Sequence[Path]) -> np.ndarray:
    """Read the copies of one IDX file, which must agree."""
    first, *others = map(_idx_array, copies)
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(f"{' and '.join(map(str, copies))} differ. Point --data at one")
    return first


def read_idx(files: Mapping[str, Sequence[Path]]) -> Arrays:
    """Read the four IDX files of a data set, given the paths of each file's copies."""
    if missing := [part for part in IDX_PARTS if part not in files]:
        raise InputError(f"{next(iter(files.values()))[0]} lacks its IDX file {missing[0]}")
    return [_array_of_copies(files[part]) for part in IDX_PARTS]


def _cifar_arrays(batches: Mapping[str, bytes]) -> Arrays:
    for name in CIFAR_BATCHES:
        if name not in batches:
            raise InputError(
                f"{name} is missing. CIFAR-10's binary version is needed: the Python version is a "
                "pickle, which can run code"
            )
        # The training batches are all of one size, which shows a cut between two records too.
        peers = CIFAR_BATCHES[:5] if "data" in name else [name]
        size, whole = len(batches[name]), max(len(batches.get(n, b"")) for n in peers)
        if not size or size % _CIFAR_RECORD or size < whole:
            raise InputError(f"{name} is truncated, at {size:,} bytes")
    arrays = []
    for names in (CIFAR_BATCHES[:5], CIFAR_BATCHES[5:]):
        content = b"".join(batches[name] for name in names)
        records = np.frombuffer(content, np.uint8).reshape(-1, _CIFAR_RECORD)
        if records[:, 0].max() > 9:
            raise InputError("a label is above 9: this is not CIFAR-10, or it is damaged")
        arrays += [records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0]]
    return arrays


def read_cifar_folder(folder: Path) -> Arrays:
    """Read the unpacked binary version of CIFAR-10."""
    with located(folder), reading_as(_KIND):
        return _cifar_arrays(
            {n: (folder / n).read_bytes() for n in CIFAR_BATCHES if (folder / n).exists()}
        )


def _decompressed(file: Any) -> Any:
    """Decompress Zstandard or LZ4. Python's tarfile reads gzip, bzip2 and xz by itself."""
    codec = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(file.peek(4)[:4])
    if codec is None:
        return file
    import pyarrow

    return io.BytesIO(pyarrow.CompressedInputStream(file, codec).read(2**30))


def read_cifar_archive(path: Path) -> Arrays:
    """Read the binary version of CIFAR-10 from its archive, without unpacking it to disk."""
    batches = {}
    with (
        located(path),
        reading_as(_KIND),
        path.open("rb") as file,
        tarfile.open(fileobj=_decompressed(file)) as archive,
    ):
        for member in archive:
            name = member.name.rpartition("/")[2]
            if name in CIFAR_BATCHES and member.isfile() and member.size < MAX_BYTES // 6:
                batches[name] = archive.extractfile(member).read()  # type: ignore[union-attr]
        archive.fileobj.read(2**20)  # reaching the end checks the stream's checksum
        return _cifar_arrays(batches)


def is_other_npz(path: Path) -> bool:
    """Return whether this is a valid .npz of something else, such as a saved model."""
    try:
        with path.open("rb") as file:
            stored = set(map(str.lower, npz_variables(file, _NPZ_MEGABYTES)))
    except (InputError, OSError):
        return False
    return not all(stored.intersection(names) for names in _NPZ_NAMES)


def read_npz(path: Path) -> Arrays:
    """Read a data set from the four arrays of an .npz file."""
    with located(path), reading_as(_KIND), path.open("rb") as file:
        stored = {name.lower(): own for name, own in npz_variables(file, _NPZ_MEGABYTES).items()}
        found = [next((stored[n] for n in names if n in stored), None) for names in _NPZ_NAMES]
        if not all(found):
            raise InputError(
                f"it needs x_train, y_train, x_test and y_test, and has {', '.join(stored)}"
            )
        return [variable.load() for variable in filter(None, found)]


def prepared_name(folder: Path) -> str | None:
    """Return the name of the data set that TFDS prepared in this folder, if any.

    Hugging Face writes a file that is also called dataset_info.json, but holds no name.
    """
    try:
        return str(json.loads((folder / "dataset_info.json").read_bytes())["name"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _tfrecords(path: Path) -> Iterator[bytes]:
    """Yield a TFRecord file's records. Each follows its length, and both have a checksum."""
    with path.open("rb") as file:
        while head := file.read(12):
            (size,) = struct.unpack("<Q4x", head)
            yield file.read(min(size, 2**28))
            file.read(4)


def _records(path: Path, file_format: str) -> list[bytes]:
    if file_format == "array_record":
        try:
            from array_record.python.array_record_module import ArrayRecordReader
        except ImportError:
            raise InputError(
                "ArrayRecord files need the array_record package, which is installed on Linux "
                "only: prepare the data set as tfrecord or parquet"
            ) from None
        reader = ArrayRecordReader(str(path))
        with contextlib.closing(reader):
            return list(reader.read_all())
    if file_format == "parquet":
        import pyarrow.parquet

        return pyarrow.parquet.read_table(path).column(0).to_pylist()
    if file_format == "tfrecord":
        return list(_tfrecords(path))
    raise InputError(
        f"TFDS's {file_format} format is not read: use tfrecord, array_record or parquet"
    )


def read_prepared(folder: Path) -> Arrays:
    """Read a folder that tensorflow-datasets has prepared, without TensorFlow."""
    require_packages("downloads")
    from google.protobuf.message import DecodeError
    from PIL import Image
    from tensorflow_datasets.proto import tf_example_pb2

    arrays = []
    with located(folder), reading_as(_KIND):
        info = json.loads((folder / "dataset_info.json").read_bytes())
        file_format = info.get("fileFormat", "tfrecord")
        promised = {split["name"]: sum(map(int, split["shardLengths"])) for split in info["splits"]}
        for split in ("train", "test"):
            shards = sorted(folder.glob(f"*-{split}.{file_format}-*"))
            try:
                examples = [
                    tf_example_pb2.Example.FromString(r).features.feature
                    for s in shards
                    for r in _records(s, file_format)
                ]
                images = [
                    np.asarray(Image.open(io.BytesIO(e["image"].bytes_list.value[0])))
                    for e in examples
                ]
                arrays += [np.array(images), [e["label"].int64_list.value[0] for e in examples]]
            except (DecodeError, IndexError):
                raise InputError(
                    f"the {split} split is truncated, or lacks image and label features"
                ) from None
            if len(examples) != promised[split]:
                raise InputError(
                    f"the {split} split is truncated: {len(examples):,} of {promised[split]:,} "
                    "examples"
                )
    return arrays
