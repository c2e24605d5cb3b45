"""Finds the files of a market."""

from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.tables.columns import closest

MARKET_FILES = ("edges.csv", "types.csv", "advertisers.csv", "profile.csv", "market.toml")
HISTORY_FILE = "history.csv.gz"
RECEIPT_FILE = ".estimate.json"  # see `copies.py`
REPLACED_FILES = (*MARKET_FILES, "campaigns.csv", HISTORY_FILE)  # when a market is written

# What each table may be called, as a file or a sheet. Here and below, an earlier one is preferred.
TABLE_NAMES = {
    "edges": ("edges", "campaigns"),
    "types": ("types",),
    "advertisers": ("advertisers",),
    "profile": ("profile",),
}
_TEXT_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_SUFFIXES = (*_TEXT_SUFFIXES, ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")

PARTS = {
    f"{name}{suffix}": table
    for table, names in TABLE_NAMES.items()
    for name in names
    for suffix in _SUFFIXES
} | {"market.xlsx": "edges", "market.toml": "market", HISTORY_FILE: "history"}


def find_files(path: Path) -> dict[str, Path]:
    """A market's files, by their table, `market.toml` as "market", and its "history".

    Raises `InputError` for a folder with no edges, or with two text files for one table.
    """
    if not path.is_dir():
        return {"edges": path}
    files: dict[str, Path] = {}
    for file in candidates(path):
        first = files.setdefault(PARTS[file.name.lower()], file)
        stem, dot, suffix = file.name.lower().partition(".")
        if file != first and dot + suffix in _TEXT_SUFFIXES and first.name.lower().startswith(stem):
            raise InputError(f"{path} has both {first.name} and {file.name}: keep one")
    if "edges" not in files:
        meant = lookalike(path, "edges") or lookalike(path, "campaigns")
        advice = f". Rename {meant}, or pass that file itself" if meant else ""
        raise InputError(f"{path} has no edges.csv or campaigns.csv{advice}")
    return files


def candidates(folder: Path) -> list[Path]:
    """The files that have the name of a market's part, the preferred ones first."""
    files = [file for file in sorted(folder.iterdir()) if file.name.lower() in PARTS]
    return sorted(files, key=lambda file: list(PARTS).index(file.name.lower()))


def holds_market(folder: Path) -> bool:
    return folder.is_dir() and any(PARTS[f.name.lower()] == "edges" for f in candidates(folder))


def lookalike(folder: Path, part: str) -> str | None:
    """A file that may have been meant for this part, such as `edge.csv` or `edges (1).xlsx`."""
    names = sorted(file.name for file in folder.iterdir() if file.is_file())
    stems = {name: name.lower().partition(".")[0].partition(" ")[0] for name in names}
    return next((name for name in names if closest(stems[name], [part])), None)


def default_name(path: Path) -> str:
    """The name of a market that does not give one: its folder's, or its lone file's."""
    path = path.resolve() if path.name in ("", "..") else path.absolute()
    if path.is_dir():
        return path.name or "market"
    if path.name.lower() in PARTS and path.name.lower().startswith("edges."):
        return default_name(path.parent)
    return Path(path.name.removesuffix(".gz")).stem
