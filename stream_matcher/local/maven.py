"""The parts of the user's Maven settings that say where Maven Central's files come from."""

import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit
from xml.etree import ElementTree

from stream_matcher.errors import ServiceError

MIRROR_VARIABLE = "STREAM_MATCHER_MAVEN_MIRROR"


@dataclass(frozen=True)
class MavenSettings:
    mirror_url: str | None  # may hold a password, so it is never printed
    local_repository: Path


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
