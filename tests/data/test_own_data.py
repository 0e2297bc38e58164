import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import jdtfl
from jdtfl import InputError, load_data
from jdtfl.data.dataset import describe
from tests.helpers import TOY, sweep, toy_data

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "Id": range(60),
        "length": RNG.normal(5, 1, 60).round(2),
        "colour": RNG.choice(["red", "blue"], 60),
        "Species": np.repeat(["setosa", "鸢尾", "=virginica"], 20),
    }
)


def samples_of(data):
    """Both sets, as they were given: each sample's first feature with its label."""
    first = np.concatenate([data.train_images, data.test_images])[:, 0, 0, 0]
    labels = np.array(data.label_values)[np.append(data.train_labels, data.test_labels)]
    lengths = (first * data.feature_std[0] + data.feature_mean[0]).round(2)
    return sorted(zip(lengths.tolist(), labels.tolist(), strict=True))


def test_a_table_with_a_label_column(caplog):
    FRAME.to_csv("plants.csv", sep=";", decimal=",", encoding="utf-16")
    with pytest.raises(InputError, match=r"It has Id, length, colour, Species.* --label Species"):
        load_data("custom", "plants.csv")
    data = load_data("custom", "plants.csv", label="species")
    assert samples_of(data) == sorted(zip(FRAME.length, FRAME.Species, strict=True))
    assert (data.train_images.shape[1], data.class_counts.tolist()) == (3, [16] * 3)
    assert all(
        text in caplog.text for text in ("column Id", "20% of it", "are length, colour (a flag")
    )

    FRAME.drop(columns="Id").to_csv("bare.data", header=False, index=False)
    for same in (
        load_data("custom", "bare.data", label=3),
        load_data("custom", FRAME, label="Species"),
    ):
        np.testing.assert_array_equal(same.train_images, data.train_images)


def test_a_tables_own_split_and_clients():
    frame = FRAME.rename(columns={"Species": "Label"}).assign(client=["b", "a", "c"] * 20)
    is_test = frame.Id % 4 == 0
    frame.assign(split=np.where(is_test, "Test", "train")).to_parquet("one.parquet")
    Path("two").mkdir()
    frame[~is_test].to_csv("two/x_train.csv")
    frame[is_test][frame.columns[::-1]].to_csv("two/x_test.csv")
    for path in ("one.parquet", "two"):
        data = load_data("custom", path)
        assert [data.client_names[n] for n in data.owners] == frame.client[~is_test].tolist()
        found = data.test_images[:, 0, 0, 0] * data.feature_std[0] + data.feature_mean[0]
        np.testing.assert_allclose(found, frame.length[is_test], rtol=1e-5)


def test_columns_say_what_a_tables_columns_are(cli):
    frame = FRAME.assign(kind=FRAME.Species, subject=[7, 8, 9] * 20, grade=[1, 2] * 30)
    frame.to_csv("a.csv", index=False)
    roles = {"kind": "ignore", "Subject": "client", "7": "category", "species": "Label"}
    data = load_data("custom", "a.csv", columns=roles | {"id": "feature"})
    assert data.feature_names == ("Id", "length", "colour=blue", "colour=red", "grade=1", "grade=2")
    assert sorted(data.client_names) == ["7", "8", "9"]
    with pytest.raises(InputError, match="Did you mean 'ignore'"):
        load_data("custom", "a.csv", columns={"kind": "ignor"})
    with pytest.raises(InputError, match="columns is for a table"):
        load_data("custom", toy_data(), columns={"kind": "ignore"})

    # Each way in reaches the reader, which lists the features before the run is refused.
    Path("grid.toml").write_text('task = "train"')
    given = "--set", "dataset=custom", "--data", "a.csv", "--label", "Species"
    for command in ("train --column", "train --data-column", "sweep --grid grid.toml --column"):
        code, _, errors = cli(*command.split(), "kind=ignore", *given)
        assert (code, "colour (a flag for each of 2 values), subject, grade" in errors) == (2, True)


@pytest.mark.parametrize("delimiter", ",\t")
def test_an_address_is_text_and_says_nothing_about_the_decimal_mark(delimiter):
    rows = ["dur,src,label", *["1.234,192.168.100.147,0", "2.5,192.168.100.150,1"] * 5]
    Path("a.csv").write_text("\n".join(rows).replace(",", delimiter))
    data = load_data("custom", "a.csv")
    assert data.feature_names == ("dur", "src=192.168.100.147", "src=192.168.100.150")
    assert data.feature_mean[0] == pytest.approx((1.234 + 2.5) / 2)


def test_a_test_file_is_found_by_its_name_or_named():
    frame = FRAME.rename(columns={"Species": "label"})
    for folder, names in {"net": ("NetTrain", "NetTest"), "days": ("monday", "friday")}.items():
        Path(folder).mkdir()
        for name, rows in zip(names, (frame[frame.Id % 4 > 0], frame[::4]), strict=True):
            rows.to_csv(f"{folder}/{name}.csv")
    with pytest.raises(InputError, match=r"holds friday.csv, monday.csv.* --test-data"):
        load_data("custom", "days")
    found, named = (
        load_data("custom", "net"),
        load_data("custom", "days/monday.csv", test="days/friday.csv"),
    )
    assert (len(found.test_labels), describe(found)) == (15, describe(named))


def test_a_second_spelling_gets_a_note_unless_it_is_the_same_text(caplog):
    colours, clients = ["caf\u00e9", "cafe\u0301", "red", "Red"] * 5, ["x1", "X1"] * 10
    frame = pd.DataFrame({"colour": colours, "client": clients, "label": [*"aA"] * 10})
    data = load_data("custom", frame)
    assert (data.train_images.shape[1], data.label_values) == (3, ("A", "a"))
    assert "'Red' and 'red' count as two values" in caplog.text
    assert "count as two clients" in caplog.text


def test_rows_of_pixels_become_images():
    images = RNG.integers(0, 256, (20, 8, 8))
    pd.DataFrame(images.reshape(20, -1)).assign(
        label=[-1, 1] * 10, split=["train"] * 18 + ["test"] * 2
    ).to_csv("a.csv")
    data = load_data("custom", "a.csv")
    np.testing.assert_array_equal(data.train_images[..., 0], images[:18])
    assert data.label_values == ("-1", "1")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,label\n1,a\nfew,b\n", "line 3, x: 'few' is not a number"),
        ("x,label\n1,a\n?,b\n", "line 3, x: the value is missing"),
        ("x,label\n1,a\n2,\n", "line 3, label: the value is missing"),
        ("x,label\n1,0.5\n2,1\n", "line 2, label: 0.5 is no class"),
        ("x,label\n" + "1,Cat\n2,cat\n" * 5, "'Cat' and 'cat' look like one"),
        ("x,label,split\n1,a,train\n2,b,holdout\n", "needs train and test"),
        ("x,y,label\n" + ",1,a\n" * 250 + "2,1,b\n" * 50, "line 2, x: the value is missing"),
        ("x,y,label\n" + "2,1,b\n" * 50 + ",1,a\n" * 250, "line 52, x: the value is missing"),
        ("id,label\n1,a\n", "no column of features"),
    ],
)
def test_a_bad_table_names_its_cause(content, message):
    Path("a.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        load_data("custom", "a.csv")


def save_leaf(path, users):
    content = {
        name: {"x": x.reshape(len(x), -1).tolist(), "y": y.tolist()}
        for name, (x, y) in users.items()
    }
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps({"users": list(users), "user_data": content}))


@pytest.mark.long
def test_leafs_users_are_the_clients(caplog):
    images, labels, test_images, test_labels = toy_data()
    sizes = {"f09": 50, "f01": 90, "=f05": 70, "f03": 30, "f02": 60}
    parts = zip(*(np.split(a, np.cumsum([*sizes.values()])) for a in (images, labels)), strict=True)
    users = list(zip(sizes, parts, strict=False))
    save_leaf("leaf/data/train/all_data_0.json", dict(users[:3]))
    save_leaf("leaf/data/train/all_data_1.json", dict(users[3:]))
    save_leaf("leaf/data/test/all_data_0.json", {"f01": (test_images, test_labels)})
    data = load_data("custom", "leaf")
    np.testing.assert_array_equal(data.train_labels, labels[:300])
    np.testing.assert_array_equal(data.test_labels, test_labels)

    values = {n: v for n, v in TOY.items() if n != "clients"} | {
        "rounds": 1,
        "validation_samples": 1,
    }
    run = jdtfl.train(jdtfl.Settings(**values), "leaf", figures=False, progress=False)
    assert [name.lstrip("'") for name in run.clients["id"]] == list(sizes)
    assert sorted(np.subtract([*sizes.values()], run.clients["samples"])) == [0, 0, 0, 0, 1]
    grid = sweep(task="train", trials=1, set=values, data="leaf")
    assert (grid.settings(0).partition, grid["accuracy_mean"][0]) == ("natural", run["accuracy"][0])
    with pytest.raises(InputError, match="too few samples for the iid partition"):
        jdtfl.train(jdtfl.Settings(**values, partition="iid"), "leaf")
    with pytest.raises(InputError, match="clients is 6, but the data has 5"):
        jdtfl.train(jdtfl.Settings(**values, clients=6), "leaf")
    with pytest.raises(InputError, match="needs data that names its clients"):
        jdtfl.train(jdtfl.Settings(**values, partition="natural"), toy_data())

    alone = load_data("custom", "leaf/data/train/all_data_0.json")
    assert np.bincount(alone.owners).tolist() == [40, 72, 56]
    save_leaf("text.json", {"a": (np.array(["to be"]), np.array([1]))})
    with pytest.raises(InputError, match="not numbers"):
        load_data("custom", "text.json")


def save_image(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def test_a_folder_of_images_for_each_class(caplog):
    pixels = RNG.integers(0, 256, (8, 5, 7), np.uint8)
    names = [f"{s}/{c}/{n}.PNG" for s in ("Train", "val") for c in ("10", "9") for n in range(2)]
    for name, image in zip(names, pixels, strict=True):
        save_image(f"digits/{name}", image)
    save_image(f"digits/{names[0]}", pixels[0].astype(np.uint16) * 257)
    Path("digits/Train/9/Thumbs.db").touch()
    data = load_data("custom", "digits")
    np.testing.assert_array_equal(np.concatenate([data[0], data[2]])[..., 0], pixels)
    assert data.label_values[data.train_labels].tolist() == [10, 10, 9, 9]
    assert "ignoring 1 files" in caplog.text

    for n in range(5):
        save_image(f"pets/pets/cat/{n}.jpg", np.full((20 + n, 30, 3), (200, 0, 0), np.uint8))
        save_image(f"pets/pets/dog/{n}.png", np.zeros((40, 12 + n, 4), np.uint8))
    assert load_data("custom", "pets").train_images.shape == (8, 24, 24, 3)
    data = load_data("custom", "pets", image_size=4)
    colours = np.array([(200, 0, 0), (255, 255, 255)])[data.train_labels]
    np.testing.assert_allclose(data.train_images.mean((1, 2)), colours, atol=2)
    assert data.label_values == ("cat", "dog")
    with pytest.raises(InputError, match="label is for a table"):
        load_data("custom", "pets", label="kind")
    Path("pets/pets/cat/0.jpg").write_bytes(b"<html>")
    with pytest.raises(InputError, match=r"0\.jpg: it is truncated, damaged or not an image"):
        load_data("custom", "pets")
