"""Keeps the new settings of several loops for all of them or for none, even after a crash.

Each journal first records its own settings and names the others. The transaction is committed once
any of them holds a commit, unless any of them later withdraws it.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from relaytune.points import Values
from relaytune.safety.journal import JournalContents, closed_path, read_journal
from relaytune.safety.ownership import Ownership


class Share(NamedTuple):
    """One loop's part of the change. Its settings are in the device, and were read back."""

    ownership: Ownership
    run: str
    values: Values


def commit(shares: Sequence[Share]) -> None:
    partners = {path.name: share.run for share in shares if (path := share.ownership.journal.path)}
    for share in shares if shares[1:] else ():
        share.ownership.record("bound", must=True, values=share.values, partners=partners)
    for share in shares:
        share.ownership.record("commit", must=share is shares[0], values=share.values)


def settle_with_partners(ownership: Ownership, contents: JournalContents) -> None:
    """After a crash, commit or withdraw as the other journals did."""
    bound = next((entry for entry in contents.entries if entry["event"] == "bound"), None)
    if bound is None:
        return
    events = set(_events(contents.path.parent, bound["partners"]))
    if "withdraw" in events and ownership.new_settings:
        ownership.record("withdraw")
    elif "commit" in events and "withdraw" not in events and not ownership.new_settings:
        ownership.record("commit", values=bound["values"])


def _events(folder: Path, partners: dict[str, str]) -> Iterator[str]:
    for name, run in partners.items():
        path = folder / Path(name).name
        for contents in map(read_journal, (path, closed_path(path, run))):
            if contents.found.get("run") == run:
                yield from (entry["event"] for entry in contents.entries)
