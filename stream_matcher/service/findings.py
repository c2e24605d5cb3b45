"""What was found to be wrong with a cluster, and how to mend it."""

from dataclasses import dataclass
from enum import StrEnum


class Level(StrEnum):
    PROBLEM = "problem"  # endangers a promise, or stops the service
    WARNING = "warning"  # costs something, or could not be ruled out
    NOTE = "note"


@dataclass(frozen=True)
class Finding:
    level: Level
    subject: str  # such as "topic matches"
    fact: str
    mend: str = ""  # only a note may have none

    def __str__(self) -> str:
        return f"{self.subject}: {self.fact}. {self.mend}".rstrip()
