"""Matches the column that a flag names."""

import re

from relaytune.errors import Invalid
from relaytune.formatting import suggestion


def words_of(name: str) -> list[str]:
    bare = re.sub(r"[(\[].*?[)\]]", " ", name)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


def chosen(wanted: str, names: list[str], flag: str, where: object) -> int:
    """Find a column by its name in any case, with or without its unit, or by its number."""

    def plain(name: str) -> str:
        return " ".join(re.sub(r"[(\[].*?[)\]]", " ", name).lower().split())

    for same in (
        lambda n: n == wanted,
        lambda n: n.lower() == wanted.lower().strip(),
        lambda n: plain(n) == plain(wanted),
    ):
        matches = [k for k, name in enumerate(names) if same(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise Invalid(
                f"{where}: several columns are called {wanted}. Give `{flag}` a number from 1."
            )
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise Invalid(f"{where}: `{flag} {wanted}` names no column. {suggestion(wanted, names)}")
