"""Kafka's jars: pinned in jars.txt, fetched once, and checked before every use.

The user's Maven settings say where Maven Central's files come from.
"""

import fcntl
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit
from xml.etree import ElementTree

import platformdirs

from stream_matcher.errors import ServiceError

JARS_VARIABLE = "STREAM_MATCHER_KAFKA_JARS"
MIRROR_VARIABLE = "STREAM_MATCHER_MAVEN_MIRROR"

_PARALLEL_DOWNLOADS = 6
_TIMEOUT_S = 30


class Jar(NamedTuple):
    group: str
    artifact: str
    version: str
    sha256: str

    @property
    def file_name(self) -> str:
        return f"{self.artifact}-{self.version}.jar"

    @property
    def repository_path(self) -> str:
        return "/".join([*self.group.split("."), self.artifact, self.version, self.file_name])

    def is_at(self, path: Path) -> bool:
        return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256


@dataclass(frozen=True)
class MavenSettings:
    mirror_url: str | None  # may hold a password, so it is never printed
    local_repository: Path


def pinned_jars() -> list[Jar]:
    """Those of jars.txt, or of another release if `JARS_VARIABLE` names a list like it."""
    chosen = os.environ.get(JARS_VARIABLE)
    lines = (Path(chosen) if chosen else files(__package__) / "jars.txt").read_text().splitlines()
    return [Jar(*line.replace(":", " ").split()) for line in lines if not line.startswith("#")]


def cache_folder() -> Path:
    chosen = os.environ.get("STREAM_MATCHER_CACHE_DIR")
    return (Path(chosen) if chosen else platformdirs.user_cache_path("stream-matcher")) / "kafka"


def fetch(jars: Sequence[Jar], folder: Path) -> list[Path]:
    """The path of each jar in `folder`, after fetching those that are missing or damaged."""

    def missing() -> list[Jar]:
        return [jar for jar in jars if not jar.is_at(folder / jar.file_name)]

    if missing():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w")
        except OSError as error:
            raise ServiceError(
                f"cannot keep Kafka's jars in {folder}: {error.strerror}. "
                "Set STREAM_MATCHER_CACHE_DIR to a folder that you can write to."
            ) from None
        with lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # of several first starts, one downloads
            settings = read_settings()
            with ThreadPoolExecutor(_PARALLEL_DOWNLOADS) as pool:
                list(pool.map(lambda jar: _fetch_one(jar, folder, settings), missing()))
    return [folder / jar.file_name for jar in jars]


def _fetch_one(jar: Jar, folder: Path, settings: MavenSettings) -> None:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        local = settings.local_repository / jar.repository_path
        if jar.is_at(local):
            fetched = Path(shutil.copy(local, scratch))
        else:
            fetched = _download(jar, Path(scratch), settings.mirror_url)
        if not jar.is_at(fetched):
            raise ServiceError(f"the download of {jar.file_name} does not have its pinned checksum")
        fetched.replace(folder / jar.file_name)


def _download(jar: Jar, scratch: Path, mirror_url: str | None) -> Path:
    from jgo.maven import MavenContext  # slow to import, and needed only once

    mirror = urlsplit(mirror_url or "")
    try:
        if mirror.scheme == "file":
            return Path(shutil.copy(Path(unquote(mirror.path), jar.repository_path), scratch))
        maven = MavenContext(
            repo_cache=scratch,
            local_repos=[],
            remote_repos={"central": mirror_url.rstrip("/")} if mirror_url else None,
            timeout=_TIMEOUT_S,
        )
        return maven.project(jar.group, jar.artifact).at_version(jar.version).artifact().resolve()
    except (OSError, RuntimeError, ValueError) as error:
        # The error's own text may quote the mirror's password.
        source = mirror._replace(netloc=mirror.netloc.rpartition("@")[2]).geturl()
        cause = type(error).__name__ if isinstance(error, OSError) else "not served, or damaged"
        raise ServiceError(
            f"cannot download {jar.file_name} from {source or 'Maven Central'} ({cause}). "
            f"A mirror can be set in ~/.m2/settings.xml or {MIRROR_VARIABLE}."
        ) from None


def read_settings() -> MavenSettings:
    files = [_parse(path) for path in _settings_paths() if path.is_file()]
    local = next(filter(None, (_text(file, "localRepository") for file in files)), None)
    return MavenSettings(
        mirror_url=os.environ.get(MIRROR_VARIABLE) or _mirror_of_central(files),
        local_repository=Path(local) if local else Path.home() / ".m2" / "repository",
    )


def _settings_paths() -> list[Path]:
    """The user's settings, then the installation's, which they override."""
    paths = [Path.home() / ".m2" / "settings.xml"]
    if home := os.environ.get("MAVEN_HOME") or os.environ.get("M2_HOME"):
        paths.append(Path(home, "conf", "settings.xml"))
    elif mvn := shutil.which("mvn"):
        paths.append(Path(mvn).resolve().parent.parent / "conf" / "settings.xml")
    return paths


def _parse(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ServiceError(f"{path}: {error}") from None


def _mirror_of_central(files: list[ElementTree.Element]) -> str | None:
    mirrors = [mirror for file in files for mirror in file.iterfind("{*}mirrors/{*}mirror")]
    # As in Maven, a mirror of exactly "central" goes before any pattern.
    mirrors.sort(key=lambda mirror: _text(mirror, "mirrorOf") != "central")
    for mirror in mirrors:
        patterns = {pattern.strip() for pattern in _text(mirror, "mirrorOf").split(",")}
        if patterns & {"central", "*", "external:*"} and "!central" not in patterns:
            return _with_login(_text(mirror, "url"), _text(mirror, "id"), files)
    return None


def _with_login(url: str, server_id: str, files: list[ElementTree.Element]) -> str:
    for server in (server for file in files for server in file.iterfind("{*}servers/{*}server")):
        if _text(server, "id") == server_id and _text(server, "username"):
            user, password = (quote(_text(server, tag), "") for tag in ("username", "password"))
            parts = urlsplit(url)
            return parts._replace(netloc=f"{user}:{password}@{parts.netloc}").geturl()
    return url


def _text(element: ElementTree.Element, tag: str) -> str:
    text = element.findtext("{*}" + tag, "").strip().replace("${user.home}", str(Path.home()))
    return re.sub(r"\$\{env\.(\w+)\}", lambda found: os.environ.get(found[1], found[0]), text)
