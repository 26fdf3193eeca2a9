import math

import pytest

import relaytune
from relaytune import Model
from relaytune.formatting import estimate, number
from relaytune.identify.faults import Fault
from relaytune.validate.findings import finding
from relaytune.views.summary import summary


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (12.3456, (12.31, 12.38), "12.35 (12.31 to 12.38)"),
        (-1234.5, (-1490, -1010), "-1200 (-1500 to -1000)"),
        (0.00003, (0, 0.024), "0.00 (0 to 0.03)"),
        (863.0, (420, None), "900 (400 to ∞)"),
        (3.3, (0.42, 81), "3 (0.4 to 81)"),
        (1.234567, (1.234567, 1.234567), "1.235 (1.234 to 1.235)"),
        (0.0, (0.0, 0.0), "0 (0 to 0)"),
        (1.234567, None, "1.235"),
    ],
)
def test_a_value_has_the_digits_that_its_interval_supports(value, interval, text):
    assert estimate(value, interval) == text


def test_a_setting_stays_exact_enough_to_type():
    assert estimate(145.3, (40, 290), "s", tolerance=0.01) == "145 s (40 to 300)"


@pytest.mark.parametrize(
    ("code", "size"),
    {
        "dead-band": "3.8 %",
        "slow-valve": "3.8 % a second",
        "split-gain": "3.8 times",
        "nonlinear-gain": "3.8 times",
        "periodic-upset": "3.81 s",
        "ripple": "3.81 s",
        "wandering-load": "3.8 %",
        "unstable-plant": "3.81 s",
        "resonance": "3.81 s",
    }.items(),
)
def test_a_finding_gives_its_size_and_its_odds(code, size):
    assert size in finding(Fault(code, 3.812, 0), "%").text
    assert "to one" not in finding(Fault(code, 3.812, 0), "%").text
    assert "by 3,000 to one" in finding(Fault(code, 3.812, 3.5), "%").text
    assert "over a million" in finding(Fault(code, 3.812, math.inf), "%").text


def test_a_runaway_given_by_hand_shows_its_finding_and_both_gain_margins(capsys):
    result = relaytune.design(Model((0.5,), (8000, 160, -1), 20), ms=2.3)
    assert [(f.code, f.size) for f in result.findings] == [("unstable-plant", pytest.approx(200))]
    summary(result)
    shown = " ".join(capsys.readouterr().out.split())
    assert all(words in shown for words in ("unstable lag 200 s", "Unstable plant", " up and 0."))


def test_a_number_that_rounds_up_to_another_digit_has_no_exponent():
    assert (number(99.7, "s", 2), number(9999.6)) == ("100 s", "10000")
