"""The numbers in the papers' figures, read from the curves that are drawn."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "examples/reproduce_papers.py"


def curves(name):
    axes = runpy.run_path(str(SCRIPT))["drawn"](name).axes[0]
    return {line.get_label(): np.asarray(line.get_ydata()) for line in axes.lines}


def test_kim_1_meets_the_plain_bound_and_stays_under_the_accelerated_one():
    drawn, i = curves("kim_1"), np.arange(1, 101)
    assert drawn["plain"][-1] == pytest.approx((1 - 1 / 100) ** 99 / 100)  # (8), with equality
    assert (drawn["accelerated"] <= (1 + 1e-9) / i**2).all()
    assert drawn["Güler's first"][-1] > 1


def test_kim_2_has_the_plain_methods_linear_rate_and_restarts_beat_it():
    drawn = curves("kim_2")
    assert np.allclose(drawn["plain"][1:] / drawn["plain"][:-1], 1 / (1.02**2 + 1 / 99))
    assert drawn["restarted every 68"][-1] < drawn["plain"][-1] < drawn["accelerated"][-20:].max()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "interval"), [("kim_3", 30), ("kim_4", 10)])
def test_kim_3_and_4_end_lowest_with_restarts(name, interval):
    last = {method: values[-1] for method, values in curves(name).items()}
    assert last[f"restarted every {interval}"] < last["plain"] < last["Güler's first"]


@pytest.mark.slow
def test_kim_5_falls_linearly_with_restarts_and_as_one_over_k_without():
    drawn = curves("kim_5")
    restarted, accelerated = drawn["restarted every 20"], drawn["accelerated"]
    assert len(restarted) == 1000
    peaks = restarted.reshape(10, 100).max(1)[2:]
    assert np.allclose(peaks[:-1] / peaks[1:], 17, rtol=0.2) and restarted[-1] < 1e-12
    assert accelerated[900:].max() > accelerated[400:500].max() / 10


@pytest.mark.slow
def test_ip_admm_stalls_where_pimm_converges():
    drawn = curves("stall")
    stalled = drawn["ip-ADMM, α = 10"]
    assert stalled[-1] > 0.5 * stalled[199] > 1e-3
    assert drawn["PIMM, α = 10"][-1] < stalled[-1] / 100
    assert drawn["ip-ADMM, α = 10, penalty capped at 3"][-1] < stalled[-1] / 5


@pytest.mark.slow
def test_one_command_prints_the_manuals_table_and_draws_its_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [SCRIPT.name, str(tmp_path)])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    page = (ROOT / "docs/papers.md").read_text("utf-8")
    assert capsys.readouterr().out in page
    assert {path.name for path in tmp_path.iterdir()} == set(re.findall(r"images/(.*?)\)", page))
