"""Writes the table of checks into docs/refusals.md, as the last table of that page."""

import re
from pathlib import Path

from relaytune.identify.trace import Excitation
from relaytune.validate.check import Refusal
from relaytune.validate.checks import CHECKS
from relaytune.validate.several import PairCase, StretchesCase

PAGE = Path(__file__).parents[1] / "docs/refusals.md"
HEAD = "| reason | applies to | what was found | what to do |\n|---|---|---|---|\n"
RECORDS = dict(zip(Excitation, ("test in manual", "test in auto", "trial", "log"), strict=True))


def _row(check):
    kinds = "all" if check.records is Excitation.ANY else ", ".join(map(RECORDS.get, check.records))
    kinds = {PairCase: "pair", StretchesCase: "survey"}.get(check.subject, kinds)
    remedy = Refusal(check, "").message().removeprefix(f"{check.problem} ")
    return f"| `{check.code}` | {kinds} | {check.problem} | {remedy} |\n"


def with_the_table(page):
    return page[: page.index(HEAD)] + HEAD + "".join(map(_row, CHECKS))


def listed():
    return set(re.findall(r"^\| `([a-z-]+)` \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE))


if __name__ == "__main__":
    PAGE.write_text(with_the_table(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
