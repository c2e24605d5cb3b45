"""The role of each topic, and the names that `--prefix`, `--topic` and `--group` may give it.

A role is also its topic's default name. `Connection.name` gives the real one.
"""

import re
from collections.abc import Iterable

from stream_matcher.errors import InputError

GROUP = "stream-matcher"  # the default name of the consumer group

IMPRESSIONS = "impressions"
OUTCOMES = "outcomes"
GUIDANCE = "guidance"
MATCHES = "matches"
SETTLEMENTS = "settlements"
DEAD_LETTERS = "dead-letters"
REPLAY_MATCHES = "replay-matches"
ROUTED = "stream-matcher-routed"
CHANGELOG = "stream-matcher-changelog"

INPUTS = (IMPRESSIONS, OUTCOMES)
OUTPUTS = (MATCHES, SETTLEMENTS, DEAD_LETTERS, REPLAY_MATCHES)
STATE = (GUIDANCE, ROUTED, CHANGELOG)  # only the service knows when a record of these may go
ROLES = (*INPUTS, *OUTPUTS, *STATE)


_LONGEST_PREFIX = 200
_LONGEST_NAME = 249  # Kafka's limit for a topic
_TOPIC_CHARACTERS = re.compile(r"[A-Za-z0-9._-]*")
_ALLOWED = "letters, digits, '.', '_' and '-'"
# The internal topics also answer to `routed` and `changelog`.
_ROLE_BY_WORD = {role.removeprefix(f"{GROUP}-"): role for role in ROLES}


def choose_names(prefix: str, topic_choices: Iterable[str], group: str | None) -> dict[str, str]:
    """The name that each `ROLE=NAME`, and the group's, chooses in place of a default one.

    Raises `InputError` for an unknown role, a name that Kafka would refuse, or a topic that would
    serve two roles.
    """
    if len(prefix) > _LONGEST_PREFIX or not _TOPIC_CHARACTERS.fullmatch(prefix):
        raise InputError(f"--prefix {prefix!r}: Kafka allows {_ALLOWED}, up to {_LONGEST_PREFIX}")
    names: dict[str, str] = {}
    for role, name in map(_read_choice, topic_choices):
        if names.setdefault(role, name) != name:
            raise InputError(f"--topic: {role} is given both {names[role]} and {name}")
    role_by_name: dict[str, str] = {}
    for role in ROLES:
        name = names.get(role, prefix + role)
        if (other := role_by_name.setdefault(name, role)) != role:
            raise InputError(f"--topic: {name} cannot be the topic of both {other} and {role}")
    if group is not None:
        if not 0 < len(group) <= _LONGEST_NAME or not group.isprintable() or group != group.strip():
            raise InputError(
                f"--group {group!r}: a name has 1 to {_LONGEST_NAME} printable characters, "
                "and no space at either end"
            )
        names[GROUP] = group
    return names


def _read_choice(choice: str) -> tuple[str, str]:
    word, equals, name = choice.partition("=")
    if not equals:
        raise InputError(f"--topic {choice!r} is not ROLE=NAME, such as impressions=ad-requests")
    role = _ROLE_BY_WORD.get(word, word)
    if role not in ROLES:
        raise InputError(f"--topic {choice!r}: the roles are {', '.join(_ROLE_BY_WORD)}")
    if (
        name in ("", ".", "..")
        or len(name) > _LONGEST_NAME
        or not _TOPIC_CHARACTERS.fullmatch(name)
    ):
        raise InputError(f"--topic {choice!r}: a name has 1 to {_LONGEST_NAME} {_ALLOWED}")
    return role, name
