import itertools
from pathlib import Path

from jdtfl.plotting import series

AXES = {"model_bits": [1, 2], "radius_m": list(range(5)), "deadline_s": list(range(6))}


def test_too_many_curves_go_on_pages_and_too_many_pages_get_a_note(monkeypatch, caplog):
    rows = [dict(zip(AXES, at, strict=True)) for at in itertools.product(*AXES.values())]
    sheets = series.pages({"axes": AXES, "settings": {}, "looks": {}}, rows, "model_bits")
    assert list(sheets) == [f"T = {n} s" for n in range(6)]
    assert {(len(curves), len(curves[0].rows)) for curves in sheets.values()} == {(5, 2)}

    monkeypatch.setattr(series, "MAX_FIGURES", 2)
    files = series.draw_pages(Path("cost"), sheets, ["cost"], lambda panel, curves, name: None)
    assert sorted(files) == sorted(Path().iterdir())
    assert {file.stem for file in files} == {"cost-1", "cost-2"}
    assert "the first 2 of 6 figures" in caplog.text
