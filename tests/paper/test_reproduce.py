import base64
import html.parser
import json
import re
import shutil
from pathlib import Path

import pytest

import jdtfl
from jdtfl.cost.task import CostTask
from jdtfl.data import load
from jdtfl.engine.stats import Moments
from jdtfl.paper import plan
from jdtfl.paper.claims import CLAIMS
from jdtfl.training.task import TrainTask
from tests.helpers import TOY, save_toy_data, sweep, toy_data

pytestmark = pytest.mark.usefixtures("toy_shapes")

SMALL = {name: value for name, value in TOY.items() if name != "dataset"}
TRAINING = {
    "quick": True,
    "seeds": 2,
    "settings": SMALL | {"rounds": 3, "model": "mlp", "cycles_per_sample": 1.5e8},
    "out": "out",
    "progress": False,
}


def two_toy_sets():
    first = toy_data()
    return {"mnist": first, "cifar10": (255 - first[0], first[1], 255 - first[2], first[3])}


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def check_page(result, stems):
    """It needs no other file, and shows every figure and claim."""
    page = Page(result.page)
    anchors = {f"#{attributes['id']}" for _, attributes in page.tags if "id" in attributes}
    assert {a["href"] for _, a in page.tags if "href" in a} <= anchors | {"data:,"}
    images = [base64.b64decode(a["src"].partition(",")[2]) for _, a in page.tags if "src" in a]
    assert images == [(result.folder / f"{stem}.png").read_bytes() for stem in stems]
    for stem in stems:
        assert b"/MediaBox [ 0 0 252 " in (result.folder / f"{stem}.pdf").read_bytes()  # 3.5 in
        assert len((result.folder / f"{stem}.csv").read_text().splitlines()) > 10
    assert all(claim["statement"] in page.text for claim in result.claims)
    return page


@pytest.mark.long
def test_the_training_figures_from_start_to_resume(monkeypatch, capsys):
    data = two_toy_sets()
    result = jdtfl.reproduce("fig5,fig6,fig7,fig8", data=data, **TRAINING | {"progress": True})
    assert re.search(
        r"Estimated time: .* 50 MNIST runs, .* 50 CIFAR-10 runs", capsys.readouterr().err
    )
    check_page(
        result,
        [
            "fig5",
            "fig6",
            "fig6_fixed_noise",
            "fig7",
            "fig7_constrained",
            "fig8",
            "fig8_constrained",
        ],
    )
    assert len(result.claims) == sum(claim.figure not in ("fig4", "fig9") for claim in CLAIMS)

    claims = {claim["claim"]: claim["cases"] for claim in result.claims}
    runs = jdtfl.load("out/grids/fig8/constrained").runs
    proposed, no_twin = (
        100 * runs["best_accuracy"][(runs["scheme"] == s) & (runs["partition"] == "non_iid")]
        for s in ("proposed", "no_twin")
    )
    assert runs["straggler_rate"].max() > 0
    check = claims["cifar_non_iid_beats_rivals"]["constrained"]["checks"][0]
    assert check["effect_mean"] == pytest.approx((proposed - no_twin).mean())

    untestable = claims["mnist_non_iid_oma_is_worst"]
    assert ["not testable" in case["deciding"]["check"] for case in untestable.values()] == [
        True,
        False,
    ]
    clean, fixed = (jdtfl.load(f"out/grids/{name}/a_mnist").runs for name in ("fig6", "fig6_once"))
    loss = clean["late_accuracy"][:2] - fixed["late_accuracy"][2:]
    check = claims["mnist_bears_deviation"]["fixed_noise"]["checks"][1]
    assert check["effect_mean"] == pytest.approx(100 * loss.mean())

    # The presets run the ideal scheme once for both settings.
    limited = plan.stated_cases()["constrained"] | {"poisoners": 0.3, "scheme": "ideal"}
    again = sweep(
        "again", task="train", trials=2, data=data["mnist"], set=TRAINING["settings"] | limited
    )
    usual = jdtfl.load("out/grids/fig7/defaults").runs
    ideal = (usual["scheme"] == "ideal") & (usual["partition"] == "iid")
    assert again.runs["loss"].tolist() == usual["loss"][ideal].tolist()

    # Another call computes nothing, needs only its own data, and keeps the other figures.
    monkeypatch.setattr(TrainTask, "compute", None)
    assert (
        jdtfl.reproduce(["fig7"], data={"mnist": data["mnist"]}, **TRAINING).claims == result.claims
    )
    with pytest.raises(jdtfl.InputError, match="it has 2 trials"):
        jdtfl.reproduce("fig7", data=data, **TRAINING | {"seeds": 1})

    # As the first release left it: Fig. 6 has one reading, and a fault touched Fig. 8.
    shutil.rmtree("out/grids/fig6_once")
    for path in Path("out").rglob("manifest.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"corrected": []}))
    with pytest.raises(jdtfl.InputError, match="in fig8, a client's samples came in runs"):
        jdtfl.reproduce("fig7", data=data, **TRAINING)
    assert Path("out/fig8.pdf").exists()
    kept = jdtfl.reproduce("fig7", data=data, overwrite=True, **TRAINING)
    assert (set(kept["figure"]), Path("out/fig8.pdf").exists()) == ({"fig5", "fig6", "fig7"}, False)


@pytest.fixture
def few_cells(monkeypatch):
    monkeypatch.setattr(plan, "_QUICK_CELLS", 300)
    files = plan._files  # FDMA's panel for N would compile three solvers more
    monkeypatch.setattr(plan, "_files", lambda p: [f for f in files(p) if "fdma/b_" not in f])
    for case in plan.ASSUMPTIONS.keys() - {"defaults", "macro_cell"}:
        monkeypatch.delitem(plan.ASSUMPTIONS, case)


@pytest.mark.long
def test_the_cost_figures_by_command(cli, monkeypatch, few_cells):
    code, output, messages = cli("reproduce", "--only", "Fig. 9,4", "--quick")
    assert (code, "Of 12 claims" in output) == (0, True)
    assert re.search(r"Estimated time: \d+ (s|min)", messages).start() < messages.index("fig9/")
    result = jdtfl.load("results/reproduction-quick")
    assert "quick run" in check_page(result, ["fig4", "fig9", "fig9_outage", "fig9_fdma"]).text
    assert set(result["case"]) == set(plan.ASSUMPTIONS)

    # The claims pair raw trials on the host; the sweep's own kernel pairs them on the device.
    claims = {claim["claim"]: claim["cases"] for claim in result.claims}
    grid = jdtfl.load(result.folder / "grids/assumptions/macro_cell/fig9/c_bandwidth_hz")
    checks = claims["cheapest_at_every_bandwidth"]["macro_cell"]["checks"]
    for check, row in zip(
        checks[6:12], (r for r in grid.rows if r["scheme"] == "oma"), strict=True
    ):
        assert check["samples"] == row["paired"]
        assert check["effect_mean"] == pytest.approx(row["cost_vs_proposed_mean"], abs=1e-5)
    assert {check["warning"] for check in checks} == {"", "few values: effect"}

    cells = grid.raw().to_table().to_pandas().pivot(index="trial", columns="point", values="cost")
    both = cells[[grid["point"][4], grid["point"][0]]].dropna().to_numpy(float)
    step = claims["cost_falls_with_bandwidth"]["macro_cell"]["checks"][0]
    wanted = Moments.of(both[:, 0] - both[:, 1]).estimate().interval()[1:]
    assert [step["effect_low"], step["effect_high"]] == pytest.approx(wanted, rel=1e-4)

    # Beside the verdicts on NOMA's lead stands what FDMA leaves of it.
    grid = jdtfl.load(result.folder / "grids/fig9_fdma/a_model_bits")
    cells = grid.raw().to_table().to_pandas().pivot(index="trial", columns="point", values="cost")
    noma, _, fdma = cells[list(grid["point"][:3])].dropna().mean()
    (remark,) = (c["remark"] for c in result.claims if c["claim"] == "cheapest_at_every_model_size")
    assert f"freely, {fdma - noma:.2f} to" in remark
    assert (remark in output, remark in Page(result.page).text) == (True, True)

    monkeypatch.setattr(CostTask, "compute", None)
    code, again, messages = cli("reproduce", "--only", "fig4", "--quick")
    assert (code, again, "Nothing is left" in messages) == (0, output, True)


def flat_channel(key, links, settings):
    return 1 + 0 * links.distance_m


@pytest.mark.long
def test_other_requests_lose_nothing_and_text_stays_text(monkeypatch, few_cells):
    monkeypatch.setattr(flat_channel, "__name__", "<script>alert(1)</script>")
    request = {"quick": True, "settings": {"fading": flat_channel}, "progress": False}
    Path("out").mkdir()
    Path("out/fig5.pdf").write_text("mine")
    result = jdtfl.reproduce("fig4", out="out", **request)
    page = Page(result.page)
    assert "<script>alert(1)</script>" in page.text
    assert "script" not in {tag for tag, _ in page.tags}
    json.loads(Path("out/claims.json").read_text(), parse_constant=pytest.fail)

    before = result.page.read_bytes()
    with pytest.raises(jdtfl.InputError, match="--seed was 0, now 1"):
        jdtfl.reproduce("fig4", out="out", seed=1, **request)
    assert result.page.read_bytes() == before

    Path("out/manifest.json").write_text("{")
    assert jdtfl.reproduce("fig4", out="out", **request).claims == result.claims

    # Replaced results never pass for the new ones, even if the replacing is cut short.
    monkeypatch.setattr(CostTask, "compute", None)
    with pytest.raises(TypeError):
        jdtfl.reproduce("fig4", out="out", seed=1, overwrite=True, **request)
    assert json.loads(Path("out/manifest.json").read_text())["figures"] == []
    assert {path.name: path.read_text() for path in Path("out").glob("fig*.pdf")} == {
        "fig5.pdf": "mine"
    }


def test_what_needs_no_download_is_finished_before_any(monkeypatch, few_cells):
    def unreachable(dataset, cache):
        raise jdtfl.InputError(f"could not download {dataset}")

    monkeypatch.setattr(load, "download", unreachable)
    monkeypatch.setenv("JDTFL_CACHE", "empty")
    with pytest.raises(jdtfl.InputError, match="could not download mnist"):
        jdtfl.reproduce("fig4,fig6", quick=True, out="out", progress=False)
    assert {claim["figure"] for claim in jdtfl.load("out").claims} == {"fig4"}


def test_a_setting_that_serves_no_cell_gives_no_verdict(few_cells):
    result = jdtfl.reproduce("fig4", quick=True, settings={"deadline_s": 1e-3}, progress=False)
    assert set(result["verdict"]) == {"inconclusive"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--only fig10", "unknown figure 'fig10'"),
        ("--only ,", "no figure is named"),
        ("--seeds 0", "seeds"),
        ("--set poisoners=0.2", "need fig5/a_mnist's own poisoners"),
        ("--only fig9 --set bandwith_hz=1", "Did you mean 'bandwidth_hz'"),
        ("--data nowhere", "nowhere does not exist"),
        ("--only fig6 --set selected=21 --set clients=20", "is above clients"),
        ("--only fig4 --out mine", "it has fig4.pdf"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, arguments, cause):
    save_toy_data("toy.npz")
    Path("mine").mkdir()
    Path("mine/fig4.pdf").write_text("mine")
    code, _, message = cli("reproduce", *arguments.split())
    assert (code, cause in message) == (2, True), message
    assert sorted(path.name for path in Path().rglob("*")) == ["fig4.pdf", "mine", "toy.npz"]


def test_the_full_plan_has_the_seeds_and_the_axes_of_the_paper():
    request = plan.Request(quick=False, seed=0, seeds=None, settings={})
    grids = {name: grid for f in plan.FIGURES for name, grid in plan.grids_of(f, request)}
    training = {(g.fixed["dataset"], g.trials) for g in grids.values() if g.task == "train"}
    assert training == {("mnist", 5), ("cifar10", 3)}
    assert (
        grids["fig7/constrained"].fixed | {"dataset": "cifar10"} == grids["fig8/constrained"].fixed
    )
    optimum = grids[plan.case_folder("defaults", plan.OPTIMUM)]
    assert optimum.axes["bandwidth_hz"] == grids["fig9/c_bandwidth_hz"].axes["bandwidth_hz"]
