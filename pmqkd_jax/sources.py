"""The files that kernels are traced from, and their state when the package was imported."""

from pathlib import Path

PACKAGE_FOLDER = Path(__file__).parent
TRACED_FOLDERS = ("model", "physics", "objectives", "search", "protocols")


def traced_sources() -> dict[Path, tuple[int, int]]:
    """The modification time and size of each file that kernels are traced from. Empty if they cannot be listed."""
    try:
        files = [path for folder in TRACED_FOLDERS for path in (PACKAGE_FOLDER / folder).rglob("[!.]*")]
        files = [path for path in files if path.suffix in (".py", ".npz")] + [PACKAGE_FOLDER / "engine" / "kernels.py"]
        statuses = {path: path.stat() for path in sorted(files)}
    except OSError:
        return {}
    return {path: (status.st_mtime_ns, status.st_size) for path, status in statuses.items()}


# The package imports this module before any other, so every later edit is noticed.
SOURCES_AT_IMPORT = traced_sources()
