import oracles
import pandas as pd

from relyap.study import claims, table

PAPER = oracles.ROOT / "data/paper-table.csv"


def test_verdicts_follow_the_data():
    rows = pd.read_csv(PAPER).assign(rtol=1e-8, true_residual=1e-8, status="converged")

    def judged():
        return {c.statement: c for c in claims.judge(table.with_paper(rows, PAPER), [])}

    accuracy, saving = "Inexact solves cost no accuracy.", "The saving reaches about one half."
    assert {judged()[claim].verdict for claim in (accuracy, saving)} == {"reproduced"}
    assert judged()["The rows of Y and of H⁻¹Y decay with the residual."].verdict == "not tested"
    rows.loc[2, "true_residual"], rows["saving"] = 3e-8, rows["saving"] / 2
    assert {judged()[claim].verdict for claim in (accuracy, saving)} == {"not reproduced"}
    assert "fails in 1 of 40: cd2d rksm bicgstab relax1" in judged()[accuracy].evidence
    rows["problem"] = "another " + rows["problem"]
    assert {claim.verdict for claim in judged().values()} == {"not tested"}
