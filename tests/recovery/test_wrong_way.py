"""Wrong-way risk from the cycle, on generated loans whose truth is known."""

import numpy as np
import polars as pl
import pytest
from generated_tapes import generate_tape, mean_lgd
from scipy import stats

import obligor
from obligor.lib.analysis import Context
from obligor.lib.io.settings import validated
from obligor.lib.portfolio.study import specification_of
from obligor.lib.recovery.dependence.cycle_factor import sample_of_pairs
from obligor.lib.recovery.dependence.cycle_link import diagnostics, fit_cycle_link
from obligor.lib.recovery.dependence.loan_cycle import sample_of_loans
from obligor.lib.registry import run_inline
from obligor.schemas.settings.capital import CapitalSettings
from obligor.schemas.settings.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::obligor.ObligorWarning")


def links(borrower, cycle):
    return [
        fit_cycle_link(sample_of_loans(generate_tape(borrower, cycle, seed), "year")) for seed in range(8)
    ]


def downturn(link):
    law = link.law
    return law.probabilities[np.searchsorted(law.state_probabilities.cumsum(), 0.999)] @ law.values / law.mean


def test_weak_borrowers_who_recover_less_are_no_wrong_way_risk():
    found = links(0.4, 0.0)
    assert np.mean([downturn(link) for link in found]) == pytest.approx(1, abs=0.015)
    assert sum(abs(link.slope) < 2.2 * link.slope_se for link in found) >= 7 and diagnostics(found[0])


def test_lgd_that_follows_the_cycle_is_found_with_its_spread():
    found = links(0.0, 0.3)
    truth = mean_lgd(0.3, stats.norm.ppf(0.999)) / mean_lgd(0.3)
    assert np.mean([downturn(link) for link in found]) == pytest.approx(truth, abs=0.1)
    for link in found:
        law = link.law.independent()
        spread = np.sqrt(law.probabilities[0] @ (law.values - law.mean) ** 2)
        assert (
            spread == pytest.approx(link.sd_lgd, rel=0.08)
            and law.mean < link.mean_lgd
            and not diagnostics(link)
        )


def test_quick_cures_do_not_flatter_the_latest_periods():
    tape = generate_tape(0.0, 0.0, 1)
    link = fit_cycle_link(sample_of_loans(tape, "year"))
    assert link.mean_lgd == pytest.approx(mean_lgd(0.0), abs=0.015) and link.mean_lgds.min() > 0.2


def pairs(slope, years=40):
    rng, factor = np.random.default_rng(1), stats.norm.ppf((np.arange(years) + 0.5) / years).repeat(50)
    pd = 0.02 * np.exp(0.5 * factor + 0.2 * rng.standard_normal(len(factor)))
    return np.arange(years).repeat(50), pd, (0.4 + slope * factor + rng.normal(0, 0.1, len(pd))).clip(0, 1)


@pytest.mark.slow
def test_capital_gains_what_the_downturn_adds_to_lgd():
    law = fit_cycle_link(sample_of_pairs(*pairs(0.05))).law
    book = pl.DataFrame({"obligor": range(2000), "ead": 1.0, "pd": 0.02, "loading": 0.4})
    found = obligor.capital(book, lgd=law, scenarios=20_000, levels=[0.999], contributions=False).summary()
    extra = found["wrong_way"]["var"]["0.999"]
    assert extra / (found["var"]["0.999"] - extra) == pytest.approx(0.05 * 3.09 / 0.4, abs=0.04)


def test_capital_takes_no_relief_from_lgd_that_falls_in_bad_years():
    link = fit_cycle_link(sample_of_pairs(*pairs(-0.05)))
    assert link.slope == pytest.approx(-0.05, abs=0.006) and downturn(link) == pytest.approx(1)


@pytest.mark.slow
def test_a_study_chooses_its_law_and_is_warned_of_the_one_across_loans(generated, tmp_path):
    def run(**dependence):
        sections = {
            "dependence": {"holdout": 0, "chains": 2, "max_sweeps": 500} | dependence,
            "capital": {"scenarios": 4_000, "contributions": False},
        }
        study = validated(Study, {"name": "x", "inputs": {"loans": generated.paths}, **sections})
        return run_inline(study, Context(study.inputs, workspace=tmp_path))

    old, new = run(), run(wrong_way="cycle")
    (warning,) = (note for note in old["capital"].warnings if note.code == "wrong-way-across-loans")
    assert 'wrong_way = "cycle" under [dependence]' in warning and "standard deviation of 0.0" in warning
    assert "wrong-way-across-loans" not in {note.code for note in new["capital"].warnings}
    law, book = new["dependence"].lgd_law, new["loans"].portfolio
    rescaled = specification_of(CapitalSettings(), Context(results=new)).portfolio.numbers("lgd")
    assert rescaled == pytest.approx(book.numbers("lgd") * law.mean / law.observed_mean)
    assert (
        abs(new["capital"].summary()["wrong_way"]["var"]["0.999"]) < old["capital"].wrong_way["var"]["0.999"]
    )


def test_the_function_takes_each_pair_s_period():
    period, pd, lgd = (column[::5] for column in pairs(0.05))
    fit = obligor.fit_dependence(pd, lgd, period=period, wrong_way="cycle", chains=2, max_sweeps=500)
    assert fit.lgd_law.observed_mean == pytest.approx(lgd.mean()) and not fit.lgd_law.warnings


def test_too_few_periods_are_refused(cli, tmp_path):
    pl.DataFrame(dict(zip(("period", "pd", "lgd"), pairs(0.05, 3), strict=True))).write_csv(
        tmp_path / "p.csv"
    )
    assert "5 periods" in cli("dependence", "p.csv", "--wrong-way", "cycle", expect=2).err
