"""What all pages share: templates that escape, their scripts, and the plotting library."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from relaytune.control.model import Reals
from relaytune.formatting import duration, rounded
from relaytune.identify.thinning import keep_extremes

ASSETS = Path(__file__).with_name("assets")


@cache
def templates(*more: Path) -> Environment:
    """Those of the reports, and of the folders in `more`."""
    folders = (ASSETS, *more)
    pages = Environment(
        loader=FileSystemLoader(folders), autoescape=True, undefined=StrictUndefined
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters |= {
        "prose": _prose,
        "when": _when,
        "duration": duration,
        "zip": lambda *x: list(zip(*x, strict=True)),
    }
    pages.globals["inline"] = lambda name: Markup(asset(name, *more).read_text(encoding="utf-8"))
    return pages


def render(template: str, **values: Any) -> str:
    return templates().get_template(template).render(**values)


def asset(name: str, *more: Path) -> Path:
    """Raises KeyError for any name but that of a script or a style sheet of ours."""
    found = {file.name: file for folder in (ASSETS, *more) for file in folder.glob("*.*s")}
    return _plotly() if name == "plotly.js" else found[name]


def series(x: Reals, y: Reals, most: int = 4000) -> dict[str, list[float | None]]:
    """Thinned without losing its peaks, and rounded to what a plot can show."""
    kept = keep_extremes(y, most)
    return {"x": rounded(x[kept]), "y": rounded(y[kept])}


def _prose(text: str) -> Markup:
    """What a message has between backticks is code."""
    pieces = enumerate(text.split("`"))
    return Markup().join(
        Markup("<code>{}</code>").format(x) if k % 2 else escape(x) for k, x in pieces
    )


def _when(stamp: str | None) -> str:
    return (stamp or "")[:16].replace("T", " ")


def _plotly() -> Path:
    """Only the script is needed, so the Python package is found but not imported."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
