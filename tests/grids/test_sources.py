from pathlib import Path

import pytest

from jdtfl.grids.sources import load_grids, presets

GRID = 'trials = 5_000\n[set]\nsolver = "closed_form"\n[axes]\nmodel_bits = [1e6, 2e6]\n'


@pytest.mark.parametrize("preset", presets())
def test_every_preset_is_valid(preset):
    assert all(grid.points() for grid in load_grids(preset, {}, {})[1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_grid_reads_the_same_however_it_was_saved(encoding):
    Path("clean.toml").write_text(GRID)
    Path("saved.toml").write_bytes(
        ("# größer\n" + GRID.replace("[axes]\nmodel", "[Axes]\nModel"))
        .replace("\n", "\r\n")
        .encode(encoding)
    )
    assert (
        load_grids("saved.toml", {}, {})[1][0].points()
        == load_grids("clean.toml", {}, {})[1][0].points()
    )


def test_set_pins_an_axis():
    Path("grid.toml").write_text(GRID)
    (point,) = load_grids("grid.toml", {"model_bits": 3e6}, {})[1][0].points()
    assert point.settings.model_bits == 3e6
