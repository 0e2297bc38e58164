import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jdtfl import InputError, Settings, load_channels
from jdtfl.data.channels.load import channels_from
from jdtfl.data.tables import table

COLUMNS = {"gain_db": [-101.5, -118.25], "samples": [1200, 800]}


def read(content, columns=None, **more):
    Path("clients.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_channels("clients.csv", columns, **more)


def gains_db(channels):
    with np.errstate(divide="ignore"):
        return (10 * np.log10(channels.links["gain"])).round(9).tolist()


def assert_reads_clean(channels):
    assert {"gain_db": gains_db(channels), "samples": channels.links["samples"].tolist()} == COLUMNS


@pytest.mark.parametrize(
    "content",
    [
        "\ufeffgain_db,samples\r\n-101.5,1200\r\n-118.25,800\r\n",
        "gain_db\tsamples\n-101.5\t1200\n-118.25\t800\n".encode("utf-16"),
        "sep=;\nGain (dB);Samples\n-101,5;1.200\n-118,25;800\n;\n",
        'Campus, samples of March\n\nGAIN_DB , samples,\n"-101.5","1,200",\n,,\n\u2212118.25, 800',
        "Messung März\ngain_db;samples\n-101,5;1 200\n-118,25;800\n".encode("cp1252"),
        "% gain_db samples\n  -1.0150000e+02   1.2000000e+03\n  -1.1825000e+02   8.0000000e+02\n",
        "client,gain_db,samples\na,-101.5,1200\nb,-118.25,800\nTotal,-219.75,2000\n",
        "samples,note,gain_db\r1200,a,-101.5\r# moved\r800,b,-118.25\r",
        "Gain and samples per client\ngain_db,samples\n-101.5,1200\n-118.25,800\n",
        "Site,Munich\nCarrier,3.5\n\nPathLoss,Samples\n[dB],[-]\n101.5,1200\n118.25,800\n",
        'gain_db,samples,remark\n-101.5,1200,"two\nlines"\n# a 5" mast\n-118.25,800,\n',
        "```csv\ngain_db,samples\n-,-\n－１０１．５,1200\n-118.25,800\n```\n",
        "gain_db,samples\r\n-101.5,1200\r\n-118.25,800\r\n\x1a",
        "gain_db\tsamples\n-101.500\t1200\n-118.250\t800\n",
        '"gain_db" "samples"\n"1" -101.5 1200\n"7" -118.25 800\n',
        "gain_db,samples\n1,-101.5,1200\n2,-118.25,800\n",
        "Campus\ngain_db;samples\nnorth;-101,5;1200\nsouth;-118,25;800\n",
    ],
)
def test_files_as_people_save_them(content):
    assert_reads_clean(read(content))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pd.DataFrame(COLUMNS).to_csv(path),
        lambda path: pd.DataFrame(COLUMNS).to_csv(path, sep=";", decimal=",", index=False),
        lambda path: np.savetxt(path, pd.DataFrame(COLUMNS), header="gain_db samples"),
        lambda path: np.savetxt(path, pd.DataFrame(COLUMNS), header="gain_db,samples"),
        lambda path: np.savetxt(
            path, pd.DataFrame(COLUMNS), header="gain_db, samples", delimiter=","
        ),
    ],
)
def test_files_as_pandas_and_numpy_write_them(write):
    write("written.csv")
    assert_reads_clean(read(Path("written.csv").read_bytes()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("1e-12,900\n", "no header.* --column 1=gain"),
        ("gain,samples\n", "no rows under the header"),
        ("gain,gain_db,samples\n1,1,1", "exactly one of"),
        ("gain,samples,Samples\n1,1,1", "stands twice"),
        ("gain,samples,power_max\n1,1,1", "Did you mean 'power_max_w'"),
        ("gain,samples\n1e-12,900\nNaN,900", "line 3, gain: the value is missing.* blocked link"),
        ("gain,samples\n#DIV/0!,900\n1e-12,900", "line 2, gain: '#DIV/0!' is not"),
        ("gain,samples\n1e-12,900\n#N/A,900", "line 3, gain: '#N/A' is not"),
        ("gain,samples\n1e-12\n", "line 2, samples: the value is missing"),
        ("gain,samples\n-110,900", "name the column gain_db"),
        ("gain_db,samples\n110,900", "line 2, gain_db: must be from -300 to 0.* path_loss_db"),
        ("gain_db,samples\n25,900", "looks like a loss in dB"),
        ("gain,samples\n98.5,900", "passive channel has a gain under 1.* looks like a loss in dB"),
        ("path_loss_db,samples\n-97,900", "name the column gain_db"),
        ("gain_db,samples\n-110,5,900", "line 2 has 3 values"),
        (
            "distance_m,samples\n1,5,900\n2,5,900",
            "line 2 has 3 values.* decimal commas.* only name the rows",
        ),
        ("client,gain_db\na,-97,5\nb,-99,5", "line 2 has 3 values"),
        ("gain_db\n2.5e-9\n0", "plainly linear.* gain_db=gain"),
        ("path_loss_db\n2.5e-9", "plainly linear.* path_loss_db=gain"),
        ("gain_db\n-80\nNP", "'NP' is not a number.* --missing-values"),
        ("distance_m;samples\n1.200;900", "decimal mark or a thousands separator"),
        ("gain,samples,power_min_w\n1e-12,900,0.5", "line 2: power_min_w .* is above power_max_w"),
        ("gain\n1e-12\n0.8\n1.7", "line 4, gain: .* fading alone"),
        ("gain_db\n-999\n-999\n-90", r"line 2 \(and 1 more\), .* write -inf"),
        ("distance_m\n10²", "'10²' is not a number"),
        ("CellID,gain\n7,1e-9", "that send together.* CellID=cell.* CellID=ignore"),
        ("gain_db\ninf", "must be from -300 to 0"),
        ("gain_db\n-90+2j", "complex values are amplitudes"),
        ('gain,remark\n1e-12,"open\n1e-12,x\n', "line 2: a quotation mark is never closed"),
        ("rssi_dbm\n-97", "--measured-with tx_power_dbm=14"),
        ("snr_db,tx_power_dbm\n5,14", "only with the bandwidth_hz"),
        ("rssi_dbm,tx_power_dbm\n20,14", "more power is received than was sent"),
        ("gain,Power max (╡W)\n1e-12,2", "unknown column 'Power max"),
        ("gain,Model (mb)\n1e-12,2", "unknown column 'Model"),
        (
            "cell,gain,samples\nNorth,1e-12,900\nnorth,1e-12,900",
            "line 3: is the cell 'north' the same as",
        ),
        ("gain,samples\n" + "1e-12,900\n" * 1025, "up to 1024 clients"),
        (b"PK\x03\x04\x14\x00\x06\x00" + bytes(range(256)), "damaged or not an .xlsx"),
        (b"gain_db,client\n-90,north\0\n-80,south\n", "not a text file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "save it as CSV"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_files_name_their_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content).cells()


@pytest.mark.parametrize(
    "heading",
    [
        "loss",
        "PL",
        "rsrp_dbm",
        "SNR",
        "|h|²",
        "channel_gain",
        "路损",
        "Rx",
    ],
)
def test_a_measured_channel_is_never_passed_over_for_a_distance(heading):
    with pytest.raises(InputError, match=r"looks like a measured channel.* path_loss_db"):
        read(f"distance_m,{heading},samples\n120,97,900")


@pytest.mark.parametrize(
    "heading", ["功率", "мощность", "%", "#", "height", "packet_loss", "tx_power_dbm", ""]
)
def test_every_unread_column_gets_a_note(heading, caplog):
    assert set(read(f"distance_m,samples,{heading}\n120,900,1").links) == {
        "distance_m",
        "samples",
    }
    assert (f"ignoring the column {heading!r}" if heading else "ignoring column 3") in caplog.text


@pytest.mark.parametrize(
    ("heading", "given", "name", "value"),
    [
        ("Power max (dBm)", 20, "power_max_w", 0.1),
        ("POWER_MAX_MW", 200, "power_max_w", 0.2),
        ("power_max_w (W)", 0.3, "power_max_w", 0.3),
        ("Power min in µW", 500, "power_min_w", 5e-4),
        ("freqMax_GHz", 2.5, "freq_max_hz", 2.5e9),
        ("Freq min / MHz", 300, "freq_min_hz", 3e8),
        ("Model size [MB]", 2, "model_bits", 16e6),
        ("Model size [Mb]", 2, "model_bits", 2e6),
        ("Twin max ratio (%)", 25, "twin_max_ratio", 0.25),
        ("Cycles per sample", 1e6, "cycles_per_sample", 1e6),
        ("distance_km", 0.42, "distance_m", 420),
    ],
)
def test_a_unit_in_brackets_or_as_a_suffix_is_converted(heading, given, name, value):
    links = read(f"Survey\n\nClient,Path loss [dB],{heading}\na,120,{given}").links
    assert [*links["gain"], *links[name]] == pytest.approx([1e-12, value], rel=1e-14, abs=0)


def test_a_row_of_units_may_have_only_a_letter():
    links = read("gain,Power max\n,W\n1e-12,0.2").links
    assert links["power_max_w"].tolist() == [0.2]


@pytest.mark.parametrize("heading", ["power_max_hp", "power_max_w (dBm)", "Freq max (W)"])
def test_a_limit_in_an_unknown_unit_is_to_be_converted_and_not_renamed(heading):
    with pytest.raises(InputError, match="convert the values") as refusal:
        read(f"gain,samples,{heading}\n1e-12,900,1")
    assert "Did you mean" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "gain_db"),
    [
        ("lat,lon,dist,loss\n48.1,11.5,0.42,121.3", -121.3),
        ("Drive test 2024\nBreite;Länge;Wert\n48,1;11,5;-97,5", -97.5),
        ("纬度,经度,路损\n39.9,116.4,121.3", -121.3),
        ("纬度,经度,路损\n39.9,116.4,121.3".encode("gbk"), -121.3),
        ("Широта;Потери, дБ\n55,7;121,3".encode("cp1251"), -121.3),
        ("48.1 11.5 121.3\n", -121.3),
        ('id,"|h|^2 = power"\n1,1e-12', -120),
        ("t,h\n1,6e-07-8e-07i", -120),
    ],
    ids=ascii,
)
def test_the_option_in_the_message_reads_the_file(content, gain_db, cli):
    with pytest.raises(InputError) as refusal:
        read(content)
    flag, entry = re.search(
        r"add (--column .*?), or (columns = \{.*?\})", str(refusal.value)
    ).groups()
    assert gains_db(read(content, tomllib.loads(entry)["columns"])) == [gain_db]
    assert cli("solve", "clients.csv", *shlex.split(flag), "--set", "solver=closed_form")[0] == 0


def test_the_message_shows_the_columns_or_the_true_cause():
    with pytest.raises(InputError, match=r"It has lat, lon, dist, loss\. If 'loss' is the channel"):
        read("lat,lon,dist,loss\n48.1,11.5,0.42,121.3")


@pytest.mark.parametrize(
    ("content", "more", "ours", "expected"),
    [
        ("sinrLinear\n100\n10", {"tx_power_dbm": 23, "bandwidth_hz": 1e6}, "snr_db", [-117, -127]),
        ("sinr\n1000\n10", {"tx_power_dbm": 23, "bandwidth_hz": 1e6}, None, [-107, -127]),
        ("sinr\n20\n-3", {"tx_power_dbm": 23, "bandwidth_hz": 1e6}, None, [-117, -140]),
        ("rss\n2.5e-9\n2.5e-11\n0", {"tx_power_dbm": 44}, "rssi_dbm", [-100, -120, -np.inf]),
        ("rss\n2.5e-9\n0\n0", {"tx_power_dbm": 44}, "gain", [-100, -np.inf, -np.inf]),
        ("P (mW)\n1e-9", {"tx_power_dbm": 10}, "gain", [-100]),
    ],
)
def test_advice_follows_the_unit_and_a_wrong_scale_is_refused(content, more, ours, expected):
    with pytest.raises(InputError) as refusal:
        read(content, **more)
    advised = tomllib.loads(re.search(r"columns = \{.*?\}", str(refusal.value))[0])["columns"]
    assert gains_db(read(content, advised, **more)) == pytest.approx(expected, abs=0.03)
    if ours:
        with pytest.raises(InputError, match=r"plainly linear|no use for a|is a power"):
            read(content, dict.fromkeys(advised, ours), **more)


def test_a_lone_variable_is_no_gain_if_its_name_says_otherwise():
    with pytest.raises(InputError, match="rss=rssi_w"):
        load_channels({"rss": [2.5e-9, 0]}, tx_power_dbm=44)


@pytest.mark.parametrize(("cell", "mark"), [("NP", "np"), ("100,0", 100), ("-999", "-999")])
def test_a_mark_of_the_users_stands_for_no_value(cell, mark, cli):
    content = f"P_rx (dBm);samples\n-80;100\n{cell};100\n-90;100"
    with pytest.raises(InputError, match="=rssi_dbm"):
        read(content)
    named = {"columns": {"P_rx": "rssi_dbm"}, "tx_power_dbm": 10, "missing_values": [mark]}
    with pytest.raises(InputError, match="line 3, rssi_dbm: the value is missing"):
        read(content, **named)
    channels = read(content, missing="blocked", **named)
    assert (gains_db(channels), channels.links["samples"].min()) == ([-90, -np.inf, -100], 100)
    assert gains_db(channels_from({"file": "clients.csv", "missing": "skip", **named})) == [
        -90,
        -100,
    ]
    flags = "--column P_rx=rssi_dbm --measured-with tx_power_dbm=10 --missing skip --missing-values"
    assert cli("solve", "clients.csv", *flags.split(), mark, "--set", "solver=closed_form")[0] == 0


def test_marks_are_found_in_arrays_too():
    named = {"columns": {"array": "gain_db"}, "missing": "blocked", "missing_values": ["NP", 99.9]}
    assert gains_db(read("a,b\n-80,NP\n99.9,-90", **named)) == [-80, -np.inf, -np.inf, -90]
    assert gains_db(load_channels(np.float32([-80, 99.9]), **named)) == [-80, -np.inf]


@pytest.mark.parametrize(
    ("heading", "page"),
    [
        ("Dämpfung", "cp1252"),
        ("Dämpfung", "mac_roman"),
        ("Dämpfung", "utf-8-sig"),
        ("損失", "cp932"),
        ("损耗", "utf-16"),
        ("Потери", "cp1251"),
    ],
)
def test_a_named_column_shows_the_code_page(heading, page):
    channels = read(f"cell;{heading}\n{heading};121,3".encode(page), {heading: "path_loss_db"})
    assert (gains_db(channels), channels.cell_names) == ([-121.3], [heading])


@pytest.mark.parametrize(
    ("header", "page"),
    [
        ("Höhe;Atténuation;Dämpfung", "cp1252"),
        ("Łódź;Výška;Tłumienie", "cp1250"),
        ("緯度;経度;損失", "cp932"),
        ("纬度;经度;路损", "gbk"),
        ("Широта;Высота;Потери", "cp1251"),
    ],
    ids=ascii,
)
def test_a_heading_is_found_as_its_owner_sees_it_in_any_code_page(header, page):
    content = f"{header}\n70;80;121,3".encode(page)
    for heading, gain_db in zip(header.split(";"), (-70, -80, -121.3), strict=True):
        assert gains_db(read(content, {heading: "path_loss_db"})) == [gain_db]
    with pytest.raises(InputError, match="it has no column"):
        read(content, {"距离": "path_loss_db"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "cp1252"])
def test_names_that_differ_far_down_a_file_stay_apart(encoding):
    names = ["a"] * 50_000 + ["Müller", "Möller"]
    found = read(("gain_db,client\n-90," + "\n-90,".join(names)).encode(encoding)).client_names
    assert len(set(found)) == 3
    assert found == names or encoding == "cp1252"


def test_a_received_power_or_an_snr_gives_the_gain(caplog):
    assert gains_db(read("rssi_dbm,tx_power_dbm,snr_db\n-97,14,5\n-inf,14,0")) == [-111, -np.inf]
    assert "'snr_db': rssi_dbm is the channel" in caplog.text
    assert gains_db(read("Rx power (W)\n1e-12", tx_power="100 mW")) == [-110]
    assert gains_db(read("RSRP\n-97", {"rsrp": "rssi_dbm"}, tx_power_mw=100)) == [-117]
    gain = read("SNR (dB),Bandwidth (kHz)\n7,125", tx_power_dbm=14).links["gain"]
    assert 10**1.4 * gain / (10**-17.4 * 125e3) == pytest.approx(10**0.7)
    stated = {"tx_power_dbm": 14, "bandwidth_hz": "125 kHz", "noise_dbm_per_hz": -164}
    assert read("snr_db\n7", **stated).links["gain"] / gain == pytest.approx(10)


def test_a_decimal_mark_far_down_one_column_decides_for_the_others():
    content = "distance_m;power_max_w\n" + "1.200;1\n" * 300
    assert set(read(content + "1.200;0,5").links["distance_m"]) == {1200}
    assert set(read(content + "1.200;0.5").links["distance_m"]) == {1.2}


def test_a_blocked_link_has_no_gain():
    assert gains_db(read("gain_db\n-inf\n-Inf\n\u2212∞\n-90")) == [*[-np.inf] * 3, -90]
    assert gains_db(read("path_loss_db;x\nInf;1\n90,5;1")) == [-np.inf, -90.5]


def test_links_without_a_value_are_left_out_or_blocked_on_request(caplog):
    log = "cell,RSSI,samples\na,-97,5\na,\u2212,\nb,,7\nc,N/A,8\nc,-101,9\n"
    with pytest.raises(InputError, match=r"line 3 \(and 2 more\).* --missing skip"):
        read(log, tx_power_dbm=14)
    left = read(log, tx_power_dbm=14, missing="Skip")
    assert (gains_db(left), left.cell_names, left.place_of(1)) == ([-111, -115], [*"ac"], "line 6")
    assert "3 of 5 links have no rssi_dbm, and are left out" in caplog.text
    blocked = read("loss,x\n90,1\n,1", {"loss": "path_loss_db"}, missing="blocked")
    assert (gains_db(blocked), blocked.source["missing"]) == ([-90, -np.inf], "blocked")
    padded = [[1e-9, np.nan, 1e-10], [np.nan] * 3, [np.nan, 1e-11, np.nan]]
    ragged = load_channels(padded, missing="skip")
    assert (ragged.sizes.tolist(), ragged.cell_names) == ([2, 1], ["1", "3"])
    assert (gains_db(ragged), ragged.client_names) == ([-90, -100, -110], ["1", "3", "2"])


def test_a_heading_keeps_its_unit_under_our_name(caplog):
    assert read("Range (km)\n0.42", {"range": "distance_m"}).links["distance_m"] == [420]
    assert "in km" in caplog.text
    assert gains_db(read("H_dB,loss\n-90,3", {"H_dB": "gain", "loss": "ignore"})) == [-90]
    assert read("cell,gain\n7,1e-9", {"cell": "ignore"}).sizes is None


@pytest.mark.parametrize(
    ("columns", "more", "message"),
    [
        ({"los": "path_loss_db"}, {}, "no column 'los'. It has loss, Pr_dBm"),
        ({"path_loss_db": "loss"}, {}, "heading comes first, as in --column loss=path_loss_db"),
        ({"loss": "path_los_db"}, {}, "Did you mean 'path_loss_db'"),
        ({"Pr_dBm": "gain_db"}, {}, "is a power.* Pr_dBm=rssi_dbm"),
        ({"loss": "path_loss_db", "Pr_dBm": "rssi_dbm"}, {}, "exactly one of"),
        ({"Pr_dBm": "rssi_dbm"}, {"tx_power": 14}, "needs a unit"),
        ({"Pr_dBm": "rssi_dbm"}, {"tx_power_dbm": "1 MHz"}, "unit of frequency"),
        ({"loss": "path_loss_db"}, {"fading": "rician"}, "is a setting"),
        ({"loss": "path_loss_db"}, {"sheet": "A"}, "only an Excel workbook"),
        ({"loss": "path_loss_db"}, {"missing": "drop"}, "skip, blocked"),
        ({"loss": "distance_m", "Pr_dBm": "ignore"}, {"missing": "blocked"}, "cannot be blocked"),
        (["loss"], {}, "maps the file's headings to their meanings"),
    ],
)
def test_bad_options_name_their_cause(columns, more, message):
    with pytest.raises(InputError, match=message):
        read("loss,Pr_dBm\n121,-97", columns, **more)


def test_numbered_cells_count_upwards_and_empty_limits_take_the_setting():
    channels = read("cell,gain,power_max_w\n10,1e-9,\n2,2e-9,0.5\n10,3e-9,0.2")
    cells = channels.cells(Settings(power_max_w=0.3, samples_min=7, samples_max=7))
    assert (channels.cell_names, cells.active.tolist()) == (["2", "10"], [[1, 0], [1, 1]])
    np.testing.assert_allclose(cells.gain[cells.active], [2e-9, 1e-9, 3e-9], rtol=1e-6)
    np.testing.assert_allclose(cells.power_max_w[cells.active], [0.5, 0.3, 0.2], rtol=1e-6)
    assert (cells.samples == 7).all()


def test_a_million_rows_are_read_exactly_and_too_many_are_refused(monkeypatch):
    loss_db = np.random.default_rng(0).integers(6000, 15000, 10**6) / 100
    text = "x;Path loss (dB)\n1;" + "\n1;".join(map(str, loss_db.tolist())).replace(".", ",")
    np.testing.assert_array_equal(read(text).links["gain"], 10 ** (-loss_db / 10))
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    for rows in (4, 400):
        with pytest.raises(InputError, match="more than 3 rows"):
            read("gain,samples\n" + "1e-12,900\n" * rows)
