"""The paper's claims, each with a test on the data of a run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from relyap.study.records import Record
from relyap.study.table import KEYS


@dataclass(frozen=True)
class Claim:
    """A claim, how it is tested, the verdict, and what the test found."""

    statement: str
    test: str
    verdict: str
    evidence: str


def _claim(statement: str, test: str, values: pd.Series, passed: pd.Series, style: str) -> Claim:
    """Judge a claim that must hold for every row; a row with no value fails it."""
    if passed.empty:
        return Claim(statement, test, "not tested", "This run has no rows for it.")
    low, high = (format(value, style) for value in (values.min(), values.max()))
    found = f"Found {low}" if low == high else f"Found {low} to {high}"
    failed = list(passed.index[~passed])
    if not failed:
        return Claim(
            statement, test, "reproduced", f"{found}; holds in {len(passed)} of {len(passed)}."
        )
    evidence = f"{found}; fails in {len(failed)} of {len(passed)}: {'; '.join(failed)}."
    return Claim(statement, test, "not reproduced", evidence)


def _over(rows: pd.DataFrame, others: pd.DataFrame, column: str, keys: list[str]) -> pd.Series:
    """Divide a column of `rows` by that of the rows of `others` that agree in `keys`."""
    pairs = rows.join(others.set_index(keys)[column].rename("other"), keys, "inner")
    return pairs[column] / pairs["other"]


def judge(both: pd.DataFrame, decay: Sequence[Record]) -> Iterator[Claim]:
    """Test the claims on the rows that the paper's table has too."""
    rows = both[both["outer_steps_paper"].notna()]
    rows = rows.set_axis(pd.Index([" ".join(key) for key in rows[KEYS].to_numpy()], dtype=str))
    exact, fixed = rows[rows["rule"] == "exact"], rows[rows["rule"] == "fixed"]
    relaxed = rows[rows["rule"].str.startswith("relax")]
    method = ["problem", "method"]

    yield _claim(
        "Relaxing the inner tolerance saves inner iterations.",
        "Every relaxed run takes fewer than the run with a fixed tolerance.",
        relaxed["saving"], relaxed["saving"] > 0, ".0%",
    )  # fmt: skip
    best = relaxed["saving"].dropna().nlargest(1)
    yield _claim(
        "The saving reaches about one half.",
        "The largest saving is at least 40%.",
        best, best >= 0.4, ".0%",
    )  # fmt: skip
    part = (relaxed["saving"] / relaxed["saving_paper"])[relaxed["problem"] != "msd"]
    yield _claim(
        "The savings are of the size in the paper's table.",
        "Outside msd, every relaxed run saves at least 60% of what the paper's saves.",
        part, part >= 0.6, ".0%",
    )  # fmt: skip
    accuracy = rows["true_residual"] / rows["rtol"]
    yield _claim(
        "Inexact solves cost no accuracy.",
        "Every true residual is at most twice the tolerance.",
        accuracy, accuracy <= 2, ".2f",
    )  # fmt: skip
    steps = _over(relaxed, exact, "outer_steps", method)
    yield _claim(
        "Relaxed runs converge like exact ones.",
        "Every relaxed run takes at most 1.15 times the outer steps of the run with direct solves.",
        steps, steps <= 1.15, ".2f",
    )  # fmt: skip
    first, second = (relaxed[relaxed["rule"] == rule] for rule in ("relax1", "relax2"))
    work = _over(second[second["method"] == "adi"], first, "inner_iterations", method)
    yield _claim(
        "For LR-ADI the second rule is the better one.",
        "On every problem, relax2 takes fewer inner iterations than relax1.",
        work, work < 1, ".2f",
    )  # fmt: skip
    work = _over(second[second["method"] == "rksm"], first, "inner_iterations", method)
    yield _claim(
        "For RKSM the two rules are nearly the same.",
        "Their inner iterations differ by at most 10%.",
        work, (work - 1).abs() <= 0.1, ".2f",
    )  # fmt: skip
    time = _over(relaxed, fixed, "seconds", method)
    yield _claim(
        "Relaxing saves time.",
        "Every relaxed run takes at most 1.1 times as long as the fixed one, to allow for noise.",
        time, time <= 1.1, ".2f",
    )  # fmt: skip
    time = _over(relaxed[relaxed["problem"].str.contains("3d")], exact, "seconds", method)
    yield _claim(
        "In three dimensions, iterative solves clearly beat direct ones.",
        "Every relaxed run takes at most half as long as the run with direct solves.",
        time, time <= 0.5, ".2f",
    )  # fmt: skip
    size = _over(
        exact[exact["method"] != "eksm"], exact[exact["method"] == "eksm"], "dimension", ["problem"]
    )
    yield _claim(
        "EKSM needs the largest subspace.",
        "With direct solves, the dimension of each other method over that of EKSM is below 1.",
        size, size < 1, ".2f",
    )  # fmt: skip
    are = relaxed[relaxed["problem"] == "fem3d-are"]
    yield _claim(
        "The rules also work for Riccati equations.",
        "On fem3d-are, relaxed runs save inner iterations and meet twice the tolerance.",
        are["saving"], (are["saving"] > 0) & (are["status"] == "converged"), ".0%",
    )  # fmt: skip
    tightness = pd.Series(
        {
            f"{study['problem']} {name}": (
                study.steps[f"{name}_norm"] / study.steps[f"{name}_bound"]
            ).max()
            for study in decay
            for name in ("Y", "HY")
        },
        dtype=float,
    )
    yield _claim(
        "The rows of Y and of H⁻¹Y decay with the residual.",
        "Every row norm over its bound is at most 1. The constant is ‖∫ exp(Tt) exp(Tᵀt) dt‖.",
        tightness, (tightness > 0) & (tightness <= 1), ".1e",
    )  # fmt: skip
