"""A loop's or a site's file as a form, or as text. The page holds the draft until it is saved."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from aiohttp import web

from relaytune.config.file import read_tables, tables_of
from relaytune.config.loop import Config
from relaytune.config.site import is_a_site, loop_of_a_site, parse_site
from relaytune.errors import Invalid, RelaytuneError
from relaytune.points import POINTS
from relaytune.web import editing
from relaytune.web.app_state import AppState, Ask, Routes
from relaytune.web.form import FieldGroup, loop_form, place_errors, site_form


class _Draft:
    def __init__(self, ask: Ask, text: str) -> None:
        self.file, self.text = ask.path("file"), text.replace("\r\n", "\n")
        if self.file.suffix != ".toml":
            raise Invalid(f"{self.file}: is not a loop's or a site's file. Those end in .toml.")
        self.site = ask.path("site") if ask["site"] else None
        self.groups: list[FieldGroup] = []
        self.config: Config | None = None
        self.is_site, self.problem = False, ""
        try:
            self._parse(tables_of(self.text, self.file))
        except RelaytuneError as error:
            self.problem = str(error)

    def _parse(self, tables: dict[str, Any]) -> None:
        self.is_site, defaults = is_a_site(tables), _defaults(self.site)
        self.groups = site_form(tables) if self.is_site else loop_form(tables, defaults.get("kind"))
        if self.site:
            self.config = loop_of_a_site(tables, self.file, defaults, self.site)
        elif (loaded := parse_site(tables, self.file)).single:
            self.config = loaded.loops[loaded.name]


def _defaults(site: Path | None) -> dict[str, Any]:
    with suppress(Invalid):
        if site and isinstance(driver := read_tables(site).get("driver"), dict):
            return driver
    return {}


def page(app: AppState, ask: Ask) -> web.Response:
    text, digest = editing.read(ask.path("file"))
    return _show(app, "setup.html", _Draft(ask, text), digest, as_text=ask["as"] == "text")


def edit(app: AppState, ask: Ask) -> web.Response:
    """Only the fields that differ from the draft are written into it."""
    before, action, digest = _Draft(ask, ask["draft"]), ask["do"], ask["digest"]
    changes = [
        (each.place, each.value(texts))
        for group in before.groups
        for each in group.fields
        if (texts := ask.all(each.key)) and each.value(texts) != each.value(each.texts)
    ]
    if action == "add" and ask["point"] in POINTS:
        changes.append((("driver", "points", ask["point"]), {}))
    try:
        text = editing.changed(before.text, changes)
    except (ValueError, TypeError, LookupError, AttributeError):
        raise Invalid("The form cannot change a file with this layout. Edit it as text.") from None
    draft = _Draft(ask, text)
    saved = action == "anyway" or (action == "save" and not draft.problem)
    if saved:
        editing.save(draft.file, draft.text, digest)
        digest = editing.read(draft.file)[1]
    as_text = action == "text" or (ask["as"] == "text" and action != "form")
    return _show(app, "setup_form.html", draft, digest, as_text=as_text, saved=saved)


def _show(
    app: AppState,
    template: str,
    draft: _Draft,
    digest: str,
    *,
    as_text: bool,
    saved: bool = False,
) -> web.Response:
    as_text, config = as_text or not draft.groups, draft.config
    elsewhere = place_errors([] if as_text else draft.groups, draft.problem, str(draft.file))
    given = [group.place[-1] for group in draft.groups if group.is_point]
    name = config.loop.name if config and draft.site else None
    return app.page(
        template,
        draft=draft,
        digest=digest,
        as_text=as_text,
        saved=saved,
        unsaved=draft.text != editing.read(draft.file)[0],
        elsewhere=elsewhere,
        lent={k: x for k, x in config.driver.points.items() if k not in given} if config else {},
        addable=[name for name in POINTS if name not in given],
        address={"file": draft.site or draft.file, "loop": name},
    )


ROUTES: Routes = [("GET", "/setup", page), ("POST", "/setup", edit)]
