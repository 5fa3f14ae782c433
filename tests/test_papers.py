"""Every ready-made model's exact results and sensitivities, against its simulation."""

import pandas as pd
import pytest

from paper_repro import compound, counters, family, monitoring, palm, telegraph
from paper_repro.checks import Checks

PATHS = {counters: 40_000, telegraph: 40_000, monitoring: 40_000, compound: 40_000, palm: 5_000}
LONG = {
    counters.paired_sensitivities,
    monitoring.performance,
    monitoring.regimes,
    monitoring.pareto_lifetimes,
    monitoring.optimal_periods,
    compound.ruin,
    palm.fluid_queue,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("section", "paths"),
    [
        pytest.param(
            section, paths, id=section.__name__, marks=[pytest.mark.long] * (section in LONG)
        )
        for paper, paths in PATHS.items()
        for section in paper.SECTIONS
    ],
)
def test_simulation_agrees_with_exact(section, paths, tmp_path, capsys):
    checks = Checks("Checks", paths, seed=0)
    section(checks)
    checks.report(tmp_path / "checks.csv")

    assert f"{len(checks.rows)} of {len(checks.rows)} estimates" in capsys.readouterr().out
    for row in checks.rows:
        assert row["reliable"], row
        assert abs(row["z"]) < 4, row
        assert row["stderr"] < 0.15 * (abs(row["exact"]) or 1), row


@pytest.mark.slow
def test_the_best_of_a_family_beats_the_papers_perturbations(tmp_path):
    family.main(20_000, 0, tmp_path)
    table = pd.read_csv(tmp_path / "family.csv").set_index("estimator")
    assert table["reliable"].all()
    assert table["variance_ratio"]["best"].max() < 0.3


@pytest.mark.long
def test_the_figures_are_drawn(tmp_path):
    counters.draw_density(tmp_path / "density.png")
    telegraph.draw_figures(Checks("Figures", 20_000, seed=0), tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 4
