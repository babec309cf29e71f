"""The loop that solves again, driven by scripted trials."""

from math import inf

import pytest

from relyap.solving.passes import Trial, best_of

RTOL = 1e-8


def play(*script, rtol=RTOL):
    """Return the number of the chosen trial, and the frame and the aim of each pass."""
    passes = []

    def attempt(frame, aim):
        passes.append((frame, aim))
        return Trial(len(passes), **script[min(len(passes), len(script)) - 1])

    return best_of(attempt, "given", rtol).result, passes


def loose(**figures):
    return {"stuck": False} | figures


def test_a_good_pass_is_the_only_one_and_no_other_units_are_sought():
    assert play(loose(error=5e-6, excess=1.0, better=pytest.fail)) == (1, [("given", RTOL)])


def test_better_units_come_before_a_far_tighter_aim():
    script = loose(error=0.5, better=lambda: "better"), loose(error=0.4), loose(error=0.0)
    chosen, passes = play(*script)
    assert chosen == 3
    assert passes[:2] == [("given", RTOL), ("better", RTOL)]
    assert passes[2][0] == "better"


def test_a_tighter_aim_comes_first_if_it_is_within_easy_reach():
    assert play(loose(error=1e-3, better=pytest.fail), loose(error=0.0))[1][1][0] == "given"


@pytest.mark.parametrize("miss", [{"error": 5e-5}, {"error": 0.0, "excess": 1.5}])
def test_a_miss_tightens_the_aim_by_more_than_it_missed(miss):
    chosen, passes = play(loose(**miss), loose(error=0.0))
    assert chosen == 2
    assert RTOL / 1e4 < passes[1][1] < RTOL / 10


def test_the_aim_follows_the_size_of_the_miss_but_stays_positive():
    aims = [play(loose(error=0.0, excess=e), loose(error=0.0))[1][1][1] for e in (1e2, 1e4, 1e300)]
    assert aims[0] / aims[1] == pytest.approx(100)
    assert 1e-40 < aims[2] < 1e-18


def test_an_error_at_its_rounding_level_is_not_chased_but_one_far_above_is():
    assert len(play(loose(error=1e-4, noise=2e-5))[1]) == 1
    assert len(play(loose(error=1e-4, noise=1e-7))[1]) == 2


def test_passes_end_without_progress_or_when_stuck_and_the_best_is_kept():
    assert play(loose(error=4e-4), loose(error=3e-4), loose(error=0.0))[0] == 2
    assert play(loose(error=4e-4), loose(error=1e-4), loose(error=0.0))[0] == 3
    assert play(loose(error=4e-4), loose(error=9e-4))[0] == 1
    assert play({"error": 4e-4}, loose(error=0.0)) == (1, [("given", RTOL)])


def test_new_units_wipe_the_record_of_progress():
    script = loose(error=0.1), loose(error=0.1, better=lambda: "new"), loose(error=0.1)
    assert play(*script, loose(error=0.0))[0] == 4


def test_units_that_always_seem_better_do_not_loop_for_ever_and_the_last_failure_is_told():
    chosen, passes = play({"better": lambda: "again"})
    assert 3 < chosen == len(passes) < 10


def test_an_accurate_result_beats_a_small_residual_and_a_met_residual_a_smaller_error():
    again = {"better": lambda: "again"}
    assert play(again | {"error": 0.5}, {"error": 1e-7, "excess": 9.0})[0] == 2
    assert play(again | {"error": 1e-4, "excess": 0.9}, {"error": 0.0, "excess": 1.1})[0] == 1
    assert play(again | {"error": 1e-4, "excess": 0.1}, {"error": 0.0, "excess": 0.9})[0] == 2


@pytest.mark.parametrize(
    ("error", "rtol", "accurate"),
    [
        (9e-4, 1e-12, True),
        (1.1e-3, 1e-12, False),
        (9e-3, 1e-5, True),
        (1.1e-2, 1e-5, False),
        (0.09, 0.5, True),
        (0.11, 0.5, False),
        (inf, 0.5, False),
    ],
)
def test_what_is_given_out_follows_the_documented_limits(error, rtol, accurate):
    assert Trial(None, error).accurate(rtol) == accurate
