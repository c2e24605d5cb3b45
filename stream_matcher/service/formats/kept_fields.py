"""A decision's headers keep what its impression had and it lacks, so `record` can rebuild that."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import OPTIONAL_NUMBERS, Impressions, as_column
from stream_matcher.times.grammar import NO_TIME

TIME_HEADER = "time_ms"  # every decision has it

# Each of these has a header of its own name, where the impression gave it.
NUMBER_HEADERS = [name for name in OPTIONAL_NUMBERS if name not in Decision.__struct_fields__]


def number_headers(
    impressions: Impressions, first_row: int
) -> Iterator[tuple[int, tuple[str, bytes]]]:
    """Each header, after the row that it belongs to."""
    for name in NUMBER_HEADERS:
        for row, value in enumerate(impressions.optional(name), first_row):
            if value is not None:
                yield row, (name, repr(value).encode())


def rebuild_impressions(
    decisions: Sequence[Decision], headers: Sequence[Mapping[str, bytes | None]]
) -> Impressions:
    """Each has the period that it was charged to, so that a replay charges the same one."""
    given: dict[str, list[Any]] = {
        "period": [each.period if isinstance(each.period, int) else None for each in decisions]
    }
    for name in NUMBER_HEADERS:
        parse = type(OPTIONAL_NUMBERS[name])
        given[name] = [parse(text) if (text := own.get(name)) else None for own in headers]
    numbers: dict[str, Any] = {name: as_column(name, values) for name, values in given.items()}
    return Impressions.of(
        types=[decision.type for decision in decisions],
        ids=[decision.id for decision in decisions],
        time_ms=[int(own.get(TIME_HEADER) or NO_TIME) for own in headers],
        **numbers,
    )
