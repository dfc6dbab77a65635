import csv
import io
import json
import sys

import numpy as np
import pytest

from lbjax._curve.bandwidths import METHODS
from lbjax._paper.selectors import Selection

from .. import reference
from ..processes import ENVIRONMENT, python
from .conftest import GIVEN, NAME, Y


def test_json_table_and_picture(lbjax, tmp_path):
    flags = "--bandwidth rule_of_thumb --json --band --out d.csv --plot d.svg --support -inf,inf"
    code, out, err = lbjax("fit", "data.csv", "--column", NAME, *flags.split())
    summary, p = json.loads(out), reference.masses(Y)
    assert (code, err) == (0, "lbjax: warning: skipped 1 empty or NA cell\n")
    expected = {
        "n": 100,
        "mean": p @ Y,
        "effective_size": 1 / (p @ p),
        "bandwidth": reference.rule_of_thumb(Y, p),
    }
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=1e-10)
    assert summary["bandwidths"] == {"rule_of_thumb": summary["bandwidth"]}
    header, *rows = csv.reader(io.StringIO((tmp_path / "d.csv").read_text()))
    x, density, lower, upper = np.array(rows, float).T
    assert header == [f"'{NAME}", "density", "lower", "upper"]
    np.testing.assert_allclose(density, reference.density(Y, p, x, summary["bandwidth"]), atol=1e-4)
    assert np.all((lower <= density) & (density <= upper))
    assert "<svg" in (tmp_path / "d.svg").read_text()


def test_standard_input_gives_the_same_summary(lbjax, tmp_path, monkeypatch):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "data.csv").read_bytes()))
    )
    piped, named = (
        lbjax("fit", source, "--column", "2", "--compare", *GIVEN) for source in ("-", "data.csv")
    )
    assert piped == named
    assert f"{Y.mean():.7g}" in named[1] and "rule_of_thumb" in named[1]


@pytest.mark.slow
def test_the_shrubs_give_their_reference_values(lbjax, shared_data, monkeypatch):
    monkeypatch.setattr("lbjax._cli.summary.METHODS", METHODS)
    out = lbjax("fit", shared_data / "shrub.csv", "--column", "Width", "--compare")[1]
    for figure in ["0.6305807", "50.62833", "0.2267686", "0.2150475", "0.2026644", "0.095319"]:
        assert figure in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit", "either a FILE"),
        ("fit missing.csv", "missing.csv: No such file"),
        ("fit . --column 2", "directory"),
        ("fit data.csv --column width", "its columns are 'id'"),
        (
            "fit data.csv --column id",
            "'id' has 2 values that are zero or negative, the first on line 2",
        ),
        ("fit data.csv --column 2 --bandwidth -1", "not positive"),
        ("fit data.csv --column 2 --bandwidth scott", "rule_of_thumb"),
        ("fit data.csv --column 2 --kernel box", "epanechnikov"),
        ("fit data.csv --column 2 --support 2 inf", "outside the support"),
        ("fit data.csv --column 2 --support 2,x", "not two numbers"),
        (
            "fit data.csv --column 2 --bandwidth 0.5 --plot nowhere/d.png",
            "nowhere/d.png: No such file",
        ),
        ("fit data.csv --column 2 --bandwidth 0.5 --plot d.xyz", "xyz"),
        ("fit data.csv --column 2 --plot data.csv", "different files"),
        ("fit data.csv --column 2 --bias size", "neither a power nor"),
        ("fit data.csv --column 2 --steps", "add --curve cdf"),
        ("fit data.csv --column 2 --size 5", "--size needs --edges"),
        ("fit data.csv --column 2 --edges id --weights id", "--weights does not go with --edges"),
        ("fit data.csv --column 2 --counts 2", "as --weights"),
        ("fit data.csv --col 2", "unrecognized arguments: --col"),
        ("study --models 7", "1, 2, 3, 4, 5 and 6"),
        ("study --sizes many", "whole numbers"),
        ("study --replications 1000000000000", "at most"),
        ("study", "kept.csv: File exists"),
        ("plot", "invalid choice"),
    ],
)
def test_a_failure_is_one_line_and_leaves_files_whole(lbjax, tmp_path, words, message):
    (tmp_path / "kept.csv").write_text("earlier results")
    code, out, err = lbjax(*words.split(), "--out", "kept.csv")
    assert code != 0 and out == ""
    assert err.startswith("lbjax: error: ") and err.count("\n") == 1 and message in err
    assert (tmp_path / "kept.csv").read_text() == "earlier results"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "kept.csv"]


@pytest.mark.slow
def test_the_demo_draws_its_picture_from_any_folder_and_replaces_none(tmp_path):
    (tmp_path / "lbjax-demo.png").write_text("mine")
    finished = python("-m", "lbjax", "fit", "--demo", cwd=tmp_path)
    assert (finished.returncode, finished.stderr) == (0, b"")
    assert (tmp_path / "lbjax-demo-2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "lbjax-demo.png").read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no /dev/stdout")
def test_output_to_a_log_adds_to_it(lbjax, tmp_path):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    with log.open("a") as stream:
        code, *_ = lbjax(
            "fit", "data.csv", "--column", 2, *GIVEN, "--out", f"/dev/fd/{stream.fileno()}"
        )
    assert (
        code == 0
        and log.read_text().startswith("earlier\n'=")
        and log.read_text().count("\n") == 1026
    )


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_a_link_to_the_input_is_not_written_to(lbjax, tmp_path, link):
    getattr(tmp_path / "other.csv", link)(tmp_path / "data.csv")
    assert "different files" in lbjax("fit", "data.csv", "--column", 2, "--out", "other.csv")[2]


def test_a_study_keeps_out_of_another_folders_tables(lbjax, tmp_path):
    (tmp_path / "tables.csv").write_text("mine")
    assert "would be replaced" in lbjax("study", "--out", ".")[2]


def test_a_study_shows_no_bar_in_a_log(lbjax):
    words = "study --models 3 --sizes 50 --methods rule_of_thumb --replications 4"
    assert lbjax(*words.split())[::2] == (0, "")


@pytest.mark.parametrize(("start", "package"), [(b"PK\3\4", "openpyxl"), (b"PAR1", "pyarrow")])
def test_a_missing_extra_is_named(lbjax, tmp_path, monkeypatch, start, package):
    (tmp_path / "t").write_bytes(start)
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install {package}" in lbjax("fit", "t")[2]


def test_a_file_beyond_the_limit_is_refused(lbjax, monkeypatch):
    monkeypatch.setattr("lbjax._cli.formats.MOST_BYTES", 100)
    assert "more than the limit" in lbjax("fit", "data.csv")[2]


def test_a_power_as_the_bias(lbjax):
    summary = json.loads(
        lbjax("fit", "data.csv", "--column", 2, "--bias", 1.5, *GIVEN, "--json")[1]
    )
    assert summary["mean"] == pytest.approx(reference.masses(Y, 1.5) @ Y)


def test_a_selector_that_fails_shows_its_own_status(lbjax, monkeypatch):
    def failing(request, _):
        return Selection(request.sample.low * 0, request.sample.status)

    for name in METHODS:
        monkeypatch.setitem(METHODS, name, failing)
    summary = json.loads(lbjax("fit", "data.csv", "--column", 2, "--bandwidth", 1, "--json")[1])
    assert set(summary["statuses"].values()) == {"BAD_BANDWIDTH"}
    assert set(summary["bandwidths"].values()) == {None}


# JAX prefers this backend to the CPU, as it does a GPU's, and says so when it starts it.
WITH_AN_ACCELERATOR = """
import sys, jax.extend.backend
def start():
    print("the accelerator was started")
    raise RuntimeError("it is only a stand-in")
jax.extend.backend.register_backend_factory("standin", start, priority=500, fail_quietly=False)
from lbjax._cli import main
sys.exit(main())
"""


@pytest.mark.slow
def test_the_command_uses_the_cpu_unless_a_platform_is_named():
    def run(**named):
        others = {name: value for name, value in ENVIRONMENT.items() if name != "JAX_PLATFORMS"}
        return python("-c", WITH_AN_ACCELERATOR, "fit", "absent.csv", env=others | named)

    usual, named = run(), run(JAX_PLATFORMS="standin")
    assert b"absent.csv: No such file" in usual.stderr and usual.stdout == b""
    assert (named.returncode, named.stdout.strip()) == (1, b"the accelerator was started")
    assert b"lbjax: error: JAX cannot start JAX_PLATFORMS=" in named.stderr
