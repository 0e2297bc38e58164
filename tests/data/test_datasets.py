import gzip
import hashlib
import http.server
import io
import json
import pickle
import struct
import sys
import tarfile
import threading
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from jdtfl import InputError, load_data
from jdtfl.data import download, locate
from jdtfl.data.dataset import describe
from jdtfl.data.load import needs_download

RNG = np.random.default_rng(0)
GREY = tuple(
    a
    for n in (30, 12)
    for a in (RNG.integers(0, 256, (n, 28, 28, 1), np.uint8), np.arange(n, dtype=np.uint8) % 10)
)
COLOUR = tuple(
    a
    for n in (20, 6)
    for a in (RNG.integers(0, 256, (n, 32, 32, 3), np.uint8), np.arange(n, dtype=np.uint8) % 10)
)
IDX_NAMES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)


def assert_holds(data, arrays):
    for found, expected in zip(data, arrays, strict=False):
        np.testing.assert_array_equal(found, expected)


def with_labels(labels, arrays=GREY):
    """The same images, with these labels in turn."""
    return tuple(a for x in arrays[::2] for a in (x, np.resize(np.uint8(labels), len(x))))


def save_npz(name, arrays):
    np.savez(name, **dict(zip(("x_train", "y_train", "x_test", "y_test"), arrays, strict=True)))


def idx_files(suffix="", arrays=GREY, prefix=""):
    arrays = map(np.squeeze, arrays)
    plain = [struct.pack(f">HBB{a.ndim}I", 0, 8, a.ndim, *a.shape) + a.tobytes() for a in arrays]
    return {
        prefix + name + suffix: gzip.compress(b, mtime=0) if suffix else b
        for name, b in zip(IDX_NAMES, plain, strict=True)
    }


def cifar_files():
    train, test = (
        np.c_[labels, images.transpose(0, 3, 1, 2).reshape(len(labels), -1)]
        for images, labels in (COLOUR[:2], COLOUR[2:])
    )
    batches = {f"data_batch_{n}.bin": part for n, part in enumerate(np.split(train, 5), 1)} | {
        "test_batch.bin": test
    }
    return {f"cifar-10-batches-bin/{name}": part.tobytes() for name, part in batches.items()}


def archive(files, compression=""):
    if compression == "zst":
        return pa.compress(archive(files), "zstd", asbytes=True)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=f"w:{compression}") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def save(folder, files):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_idx_files_by_folder_file_or_environment(monkeypatch, suffix):
    save("digits", idx_files(suffix))
    assert_holds(load_data("mnist", "digits"), GREY)
    assert_holds(load_data("fashion_mnist", f"digits/{IDX_NAMES[0]}{suffix}"), GREY)
    monkeypatch.setenv("JDTFL_DATA", "digits")
    assert_holds(load_data(), GREY)


@pytest.mark.parametrize("compression", ["", "gz", "bz2", "xz", "zst"])
def test_cifar_archives(compression):
    name = f"cifar-10-binary.tar.{compression}".rstrip(".")
    save("data", {name: archive(cifar_files(), compression)})
    assert_holds(load_data("cifar10", "data"), COLOUR)


def test_a_parent_folder_yields_the_data_set_that_is_asked_for():
    save("data/MNIST/raw", idx_files(".gz"))
    save("data", cifar_files())
    np.savez(
        "data/fashion_mnist.npz", X_train=GREY[2], y_train=GREY[3], X_test=GREY[0], y_test=GREY[1]
    )
    assert_holds(load_data("mnist", "data"), GREY)
    assert_holds(load_data("cifar10", "data"), COLOUR)
    assert_holds(load_data("fashion_mnist", "data"), GREY[2:] + GREY[:2])
    with pytest.raises(InputError, match="found no single fashion_mnist"):
        load_data("fashion_mnist", "data/MNIST")


@pytest.mark.parametrize("file_format", ["array_record", "parquet", "tfrecord"])
def test_a_folder_that_tfds_prepared(file_format, monkeypatch):
    from tensorflow_datasets.proto import tf_example_pb2

    folder = Path("tensorflow_datasets/cifar10/3.0.2")
    folder.mkdir(parents=True)
    for split, images, labels in (("train", *COLOUR[:2]), ("test", *COLOUR[2:])):
        records = []
        for image, label in zip(images, labels, strict=True):
            Image.fromarray(image).save(png := io.BytesIO(), "png")
            example = tf_example_pb2.Example()
            example.features.feature["image"].bytes_list.value.append(png.getvalue())
            example.features.feature["label"].int64_list.value.append(label)
            records.append(example.SerializeToString())
        shard = folder / f"cifar10-{split}.{file_format}-00000-of-00001"
        if file_format == "tfrecord":
            shard.write_bytes(b"".join(struct.pack("<Q4x", len(r)) + r + bytes(4) for r in records))
        elif file_format == "parquet":
            pq.write_table(pa.table({"data": records}), shard)
        else:
            writer = pytest.importorskip(
                "array_record.python.array_record_module"
            ).ArrayRecordWriter(str(shard), "group_size:1")
            for record in records:
                writer.write(record)
            writer.close()
    splits = [{"name": "train", "shardLengths": ["20"]}, {"name": "test", "shardLengths": ["6"]}]
    (folder / "dataset_info.json").write_text(
        json.dumps({"name": "cifar10", "fileFormat": file_format, "splits": splits})
    )
    assert_holds(load_data("cifar10", "tensorflow_datasets"), COLOUR)
    if file_format == "array_record":  # as on Windows and macOS
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "array_record.python.array_record_module", None)
            with pytest.raises(InputError, match="on Linux only"):
                load_data("cifar10", "tensorflow_datasets")
    shard.write_bytes(shard.read_bytes()[:9000])
    with pytest.raises(InputError, match="truncated"):
        load_data("cifar10", "tensorflow_datasets")


def test_plain_arrays_in_their_usual_forms():
    x, y, test_x, test_y = COLOUR
    assert_holds(load_data("custom", ((x, y[:, None]), (test_x, test_y.astype(float)))), COLOUR)
    assert_holds(
        load_data(
            "custom", (x.transpose(0, 3, 1, 2) * 1.0, y, test_x.transpose(0, 3, 1, 2) * 1.0, test_y)
        ),
        COLOUR,
    )
    scaled = load_data("custom", (x / 255, y, test_x / 255, test_y))
    np.testing.assert_allclose(scaled.pixel_std, load_data("custom", COLOUR).pixel_std, rtol=1e-5)
    for bad, message in (
        ((x, y[1:], test_x, test_y), "one for each image"),
        ((x * np.nan, y, test_x, test_y), "NaN"),
        ((x, y + 0.5, test_x, test_y), "whole numbers"),
    ):
        with pytest.raises(InputError, match=message):
            load_data("custom", bad)


@pytest.mark.parametrize(
    ("dataset", "files"),
    [
        ("mnist", idx_files()),
        ("mnist", idx_files(".gz")),
        ("cifar10", cifar_files()),
        ("cifar10", {"cifar.tar.xz": archive(cifar_files(), "xz")}),
    ],
)
def test_a_truncated_file_is_named(dataset, files):
    name = next(iter(files))
    save("data", files | {name: files[name][: len(files[name]) // 2]})
    with pytest.raises(InputError, match=f"{Path(name).name}.* truncated"):
        load_data(dataset, "data")


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_named_file_is_used_with_its_own_siblings(suffix):
    splits = {"balanced": with_labels(range(25)), "letters": with_labels(range(12))}
    for split, arrays in splits.items():
        save("data", idx_files(suffix, arrays, f"emnist-{split}-"))
    save("data/MNIST", idx_files())
    for split, arrays in splits.items():
        for name in IDX_NAMES:
            assert_holds(load_data("custom", f"data/emnist-{split}-{name}{suffix}"), arrays)
    with pytest.raises(InputError, match=r"balanced-train-images.*letters-train-images"):
        load_data("custom", "data")
    with pytest.raises(InputError, match="custom"):
        load_data("mnist", f"data/emnist-balanced-{IDX_NAMES[0]}{suffix}")
    assert_holds(load_data("mnist", "data"), GREY)
    Path(f"data/emnist-letters-{IDX_NAMES[3]}{suffix}").unlink()
    with pytest.raises(InputError, match="lacks its IDX file t10k-labels"):
        load_data("custom", f"data/emnist-letters-{IDX_NAMES[0]}{suffix}")


def test_copies_pass_and_different_data_under_one_name_is_refused():
    other = (255 - GREY[0], *GREY[1:])
    save("data/mnist", idx_files() | idx_files(".gz"))
    save("data/old/mnist", idx_files(arrays=[array[::-1] for array in GREY]))
    assert_holds(load_data("mnist", "data"), GREY)
    save("data/mnist_noisy", idx_files(arrays=other))
    with pytest.raises(InputError, match=r"different data under one name.*mnist_noisy"):
        load_data("mnist", "data")
    save("data/mnist", idx_files(".gz", other))
    with pytest.raises(InputError, match=r"ubyte and .*ubyte\.gz differ"):
        load_data("mnist", "data/mnist")
    assert_holds(load_data("mnist", f"data/mnist/{IDX_NAMES[0]}"), GREY)
    assert_holds(load_data("mnist", f"data/mnist/{IDX_NAMES[1]}.gz"), other)


@pytest.mark.parametrize(
    ("dataset", "name", "arrays"),
    [
        ("mnist", "bloodmnist.npz", with_labels(range(8), COLOUR)),
        ("mnist", "organamnist.npz", with_labels(range(11))),
        ("mnist", "octmnist.npz", with_labels(range(4))),
        ("mnist", "mnist.npz", with_labels(range(12))),
        ("fashion_mnist", "fashion.npz", COLOUR),
        ("cifar10", "cifar.npz", with_labels(range(20), COLOUR)),
    ],
)
def test_a_file_under_a_data_sets_name_must_be_like_it(dataset, name, arrays):
    save_npz(name, arrays)
    with pytest.raises(InputError, match=f"where {dataset} has .* dataset=custom"):
        load_data(dataset, name)
    assert_holds(load_data("custom", name), arrays)


def test_a_subset_passes_and_other_data_without_a_name_is_refused(caplog):
    save_npz("smallmnist.npz", GREY)
    save_npz("bloodmnist.npz", COLOUR)
    assert_holds(load_data("mnist", "smallmnist.npz"), GREY)
    assert not caplog.text
    assert_holds(load_data("mnist", "."), GREY)
    save_npz("mnist_3_and_8.npz", with_labels([3, 8]))
    assert load_data("mnist", "mnist_3_and_8.npz").label_values.tolist() == [3, 8]
    save_npz("mine.npz", COLOUR)
    for data in ("mine.npz", COLOUR):
        with pytest.raises(InputError, match=r"where mnist has .* dataset=custom"):
            load_data("mnist", data)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, bool])
def test_binarised_images_are_their_float_twin(dtype):
    def binarised(dtype):
        return [(a > 127).astype(dtype) if a.ndim > 1 else a for a in GREY]

    found, twin = (load_data("mnist", binarised(each)) for each in (dtype, float))
    assert (found.train_images.dtype, describe(found)) == (np.float32, describe(twin))
    assert found.pixel_std == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("scaled", [lambda x: x // 16, lambda x: x * 0.999])
def test_pixels_on_another_scale_get_a_note(scaled, caplog):
    load_data("mnist", [scaled(a) if a.ndim > 1 else a for a in GREY])
    assert "twin_noise is meant for pixels from 0 to 1" in caplog.text


@pytest.mark.parametrize("labels", [range(1, 11), range(0, 100, 10)])
def test_labels_become_classes_without_gaps(labels, caplog):
    data = load_data("mnist", with_labels(labels))
    assert_holds(data, GREY)
    assert (len(data.class_counts), describe(data)["label_values"]) == (10, list(labels))
    assert "become the classes 0 to 9" in caplog.text
    assert "label_values" not in describe(load_data("mnist", GREY))


def test_unrelated_neighbours_do_not_hide_a_data_set(monkeypatch):
    save("data", idx_files())
    for n, info in enumerate([b'{"builder_name": "imdb", "features": {}}', b"[]", b"{"]):
        save(f"data/imdb_{n}/train", {"dataset_info.json": info, "state.json": b"{}"})
    np.savez("data/weights.npz", kernel=[1.0])
    np.savez("data/mnist_weights.npz", kernel=[1.0])
    for dataset in ("mnist", "custom"):
        assert_holds(load_data(dataset, "data"), GREY)
    monkeypatch.setattr(locate, "_MAX_FOLDERS", 2)
    assert_holds(load_data("mnist", "data"), GREY)
    monkeypatch.setattr(locate, "_MAX_FOLDERS", 1)
    with pytest.raises(InputError, match="over 1 folders"):
        load_data("mnist", ".")


@pytest.mark.parametrize("with_dotted_copies", [False, True])
def test_kaggles_layout(with_dotted_copies):
    files = idx_files()
    save("archive", {f"{name}/{name}": content for name, content in files.items()})
    if with_dotted_copies:
        save("archive", {name.replace("-idx", ".idx"): content for name, content in files.items()})
    for path in (
        ".",
        "archive",
        f"archive/{IDX_NAMES[0]}",
        f"archive/{IDX_NAMES[2]}/{IDX_NAMES[2]}",
    ):
        for dataset in ("mnist", "custom"):
            assert_holds(load_data(dataset, path), GREY)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_pickles_are_refused_unopened():
    np.savez("objects.npz", x_train=np.array([Trap()]), y_train=[0], x_test=[0], y_test=[0])
    save("cifar-10-batches-py", {"data_batch_1": pickle.dumps(Trap())})
    with pytest.raises(InputError, match="never loaded"):
        load_data("mnist", "objects.npz")
    with pytest.raises(InputError, match="binary version is needed"):
        load_data("cifar10", "cifar-10-batches-py")
    assert not Path("sprung").exists()


@pytest.fixture
def mirror(monkeypatch, tmp_path):
    """TFDS's real catalogue, with the addresses and checksums of a local server."""
    from tensorflow_datasets.core.download import checksums

    served, requests = (
        idx_files(".gz") | {"cifar-10-binary.tar.gz": archive(cifar_files(), "gz")},
        [],
    )

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            content = served.get(self.path[1:])
            if isinstance(content, threading.Event):
                self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nthe first bytes")
                content.wait(60)
                return
            self.send_response(404 if content is None else 200)
            self.end_headers()
            self.wfile.write(content or b"")

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        real, good = download.catalogue, dict(served)

        def local_catalogue(dataset):
            names = [url.rpartition("/")[2] for url in real(dataset)]
            infos = [
                checksums.UrlInfo(len(good[n]), hashlib.sha256(good[n]).hexdigest(), n)
                for n in names
            ]
            return {
                f"http://127.0.0.1:{server.server_port}/{info.filename}": info for info in infos
            }

        monkeypatch.setattr(download, "catalogue", local_catalogue)
        monkeypatch.setenv("JDTFL_CACHE", str(tmp_path / "cache"))
        yield served, requests, server
        server.shutdown()


@pytest.mark.parametrize(
    ("dataset", "arrays"), [("mnist", GREY), ("fashion_mnist", GREY), ("cifar10", COLOUR)]
)
def test_the_first_use_downloads_and_the_second_does_not(mirror, capsys, dataset, arrays):
    _, requests, _ = mirror
    assert needs_download(dataset, None)
    assert_holds(load_data(dataset), arrays)
    assert requests
    assert not needs_download(dataset, None)
    requests.clear()
    assert_holds(load_data(dataset), arrays)
    assert (requests, capsys.readouterr().out) == ([], "")


@pytest.mark.parametrize(
    ("content", "message"), [(None, "404"), (b"not the file", "fails its checksum")]
)
def test_a_failed_or_corrupt_download_says_what_to_do_and_is_not_kept(mirror, content, message):
    served, _, _ = mirror
    name = "cifar-10-binary.tar.gz"
    good, served[name] = served[name], content
    with pytest.raises(InputError, match=f"could not download cifar10.*{message}.*--data PATH"):
        load_data("cifar10")
    served[name] = good
    assert_holds(load_data("cifar10"), COLOUR)


def test_a_stalled_download_gives_up(mirror, monkeypatch):
    monkeypatch.setattr(download, "_TIMEOUT_S", 0.2)
    stall = mirror[0]["cifar-10-binary.tar.gz"] = threading.Event()
    with pytest.raises(InputError, match=r"the server sent nothing for 0\.2 s.*--data PATH"):
        load_data("cifar10")
    stall.set()


def test_with_no_data_and_no_network_the_command_says_what_to_do(mirror, cli):
    mirror[2].shutdown()
    mirror[2].server_close()
    code, _, errors = cli("train")
    assert code == 2
    assert "could not download mnist" in errors
    assert "--data PATH or JDTFL_DATA" in errors


def test_features_are_scaled_one_by_one_and_flattened_images_together(caplog):
    rows = np.c_[RNG.integers(-5000, 5000, 30), np.arange(30) % 2, np.full(30, 7)]
    data = load_data("custom", (rows, GREY[1], rows[:12] + 1, GREY[3]))
    np.testing.assert_allclose(data.train_images[:, :, 0, 0].std(0), [1, 1, 0], atol=1e-6)
    np.testing.assert_allclose(data.test_images[:2, 1:, 0, 0], [[1, 1], [3, 1]])
    assert not caplog.text
    flat = load_data("custom", [a.reshape(len(a), -1) for a in GREY])
    assert (flat.feature_mean, flat.pixel_std) == (None, load_data("custom", GREY).pixel_std)
    assert "look like flattened images" in caplog.text


def test_a_file_that_is_in_the_cache_under_any_name_is_not_downloaded(mirror):
    served, requests, _ = mirror
    load_data("cifar10")
    (path,) = Path("cache").rglob("*.tar.gz")
    (path.parent / "cifar10").mkdir()
    path.rename(path.parent / "cifar10/cs.toronto.edu_kriz_cifar-10-binaryODHP.tar.gz")
    served.clear()
    assert_holds(load_data("cifar10"), COLOUR)
    assert len(requests) == 1
