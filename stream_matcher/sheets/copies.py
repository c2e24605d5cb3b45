"""Tells a copy that `estimate` wrote from one that a person has edited since.

A copy may also differ from its source because the source was edited. So the copy's folder keeps a
receipt, with a digest of each file that people edit.
"""

from collections.abc import Mapping
from hashlib import file_digest, sha256
from pathlib import Path

import msgspec

from stream_matcher.sheets.folder import PARTS, RECEIPT_FILE, candidates, holds_market

_VERSION = 1
_EDITED_PARTS = ("edges", "advertisers", "market")  # the others are the forecast, to be replaced
_MAX_RECEIPT_BYTES = 4096


class _Receipt(msgspec.Struct):
    version: int
    sha256: dict[str, str]  # by file name


def with_receipt(files: Mapping[str, bytes]) -> dict[str, bytes]:
    return {**files, RECEIPT_FILE: msgspec.json.encode(_Receipt(_VERSION, _digests(files))) + b"\n"}


def find_edits(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """The files that may have an edit which writing these would undo, or hide behind a new file."""
    if not folder.is_dir():
        return []
    now, parts = {}, set()
    for path in candidates(folder):
        part = PARTS[path.name.lower()]
        is_at_stake = path.name in files or part not in parts  # it is replaced, or it is in use
        parts.add(part)
        if part in _EDITED_PARTS and is_at_stake and path.is_file():
            with path.open("rb") as file:
                now[path.name] = file_digest(file, "sha256").hexdigest()
    coming, written = _digests(files), _read_receipt(folder)
    names = now.keys() | written.keys() if holds_market(folder) else now.keys()
    return sorted(n for n in names if now.get(n) not in (coming.get(n), written.get(n)))


def _digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {
        name: sha256(content).hexdigest()
        for name, content in files.items()
        if content and PARTS.get(name) in _EDITED_PARTS
    }


def _read_receipt(folder: Path) -> dict[str, str]:
    """One that is missing, damaged or of a later release vouches for nothing."""
    try:
        with (folder / RECEIPT_FILE).open("rb") as file:
            receipt = msgspec.json.decode(file.read(_MAX_RECEIPT_BYTES), type=_Receipt)
    except (OSError, ValueError, RecursionError, msgspec.DecodeError):
        return {}
    return receipt.sha256 if receipt.version == _VERSION else {}
