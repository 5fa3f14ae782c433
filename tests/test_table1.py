"""The main paper's Table 1 and figures, and what `Auto` gains on them."""

import csv

import numpy as np
import pytest
from support import DECAY, DICKMAN, assert_right, shot_noise

import malliax as mx
from paper_repro import table1
from paper_repro.__main__ import main

EXACT = np.concatenate([DICKMAN["derivative"], DICKMAN["derivative"], DICKMAN["probability"]])


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.mark.slow
def test_the_command_reproduces_table_1(tmp_path, capsys):
    main(["table1", "--out", str(tmp_path)])
    with (tmp_path / "table1.csv").open() as stream:
        rows = list(csv.DictReader(stream))

    np.testing.assert_allclose(column(rows, "exact"), EXACT, atol=1e-6)
    assert np.all(np.abs(column(rows, "ours") - EXACT) < 4 * column(rows, "stderr"))
    np.testing.assert_allclose(column(rows, "stderr"), column(rows, "paper_stderr"), rtol=0.2)
    printed = capsys.readouterr()
    assert "63 of 63" in printed.out
    assert max(len(line) for line in printed.out.splitlines()[:-1]) <= 80
    assert not printed.err


@pytest.mark.long
def test_a_million_paths_show_no_bias():
    rows = table1.compute(paths=1_000_000, seed=0)
    assert np.all(np.abs(column(rows, "ours") - EXACT) < 4 * column(rows, "stderr"))
    np.testing.assert_allclose(10 * column(rows, "stderr"), column(rows, "paper_stderr"), rtol=0.2)


@pytest.mark.long
def test_auto_cuts_the_variance_a_hundredfold():
    work = shot_noise(100.0), DECAY, mx.exceeds(DICKMAN["u"])
    auto = mx.sensitivity(*work, paths=1_000_000, seed=0, quasi_random=False)["decay"]
    paper = mx.sensitivity(*work, estimator=mx.Malliavin(), paths=1_000_000, seed=0)["decay"]

    assert_right(auto, DICKMAN["derivative"])
    gains = paper.variance / auto.variance
    assert np.exp(np.log(gains).mean()) > 100
    assert gains.min() > 10
    assert "Malliavin time weight" in auto.method
    assert_right(mx.sensitivity(*work, paths=1_000, seed=0)["decay"], DICKMAN["derivative"])


def test_the_command_draws_both_figures(tmp_path):
    main(["figures", "--paths", "5000", "--seed", "1", "--out", str(tmp_path)])
    assert sorted(file.name for file in tmp_path.iterdir()) == ["figure1.png", "figure2.png"]


@pytest.mark.parametrize("arguments", [["--paths", "1"], ["--seed", "-1"], ["table2"]])
def test_the_command_names_a_bad_argument(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert arguments[-1] in capsys.readouterr().err.splitlines()[-1]
