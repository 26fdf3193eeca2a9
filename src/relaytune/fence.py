"""Confines the workbench to its folder, even where one file names another."""

from pathlib import Path

from relaytune.errors import Invalid

OUTSIDE = "it lies outside the workbench's folder. Move it in, or use the command line"
_root: Path | None = None


class Outside(Invalid):
    pass


def put_around(folder: Path) -> None:
    """Confine the rest of this process to `folder`."""
    global _root
    _root = folder.resolve()


def holds(path: Path) -> bool:
    if _root is None:
        return True
    try:
        # Check the drive first: on Windows, resolving \\host\share contacts that host.
        return path.absolute().drive == _root.drive and path.resolve().is_relative_to(_root)
    except (OSError, ValueError, RuntimeError):
        return False


def check(path: Path) -> Path:
    if not holds(path):
        raise Outside(f"{path}: {OUTSIDE}.")
    return path
