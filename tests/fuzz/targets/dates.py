"""Times, as an event or a log's column has them. The first line is the value of `--dates`."""

from pathlib import Path
from zoneinfo import ZoneInfo

from stream_matcher.errors import InputError
from stream_matcher.tables.cells.dates import TimeReader
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.rows import Rows
from stream_matcher.times.grammar import DAY_MS, NO_TIME, epoch_time, format_time, parse_time
from stream_matcher.times.windows import window

ZONE = "America/Santiago"  # its clocks change at midnight
SAMPLES = {
    "": [
        "2026-03-14T12:30:00.123+01:00\n2026-03-14 12:30Z",
        "2026-03-14 12:30:00 Europe/Paris\n2026-03-14T12:30+01:00[Europe/Paris]",
        "Sat, 14 Mar 2026 12:30:00 GMT\nMarch 14th, 2026 at 1:30 p.m.\n14/Mar/2026:14:30:00 +0200",
        "02/03/2026 10:00\n13/03/26\n2026年3月14日 13:30",
        "1773491400.5\n1,773,491,400\n1773491400000000\n0001-01-01T00:00:00Z",
        "2026030109\n2026030110",
        "20120101.0\n20120113",
        "20130606000104008",
    ],
    "mdy": ["3/4/2026 1:30 PM"],
    "epoch": ["46095\n20260301"],
    "spreadsheet": ["46095,5"],
    "%y%m%d%H": ["20120101"],
    "%F %T %Z": ["2026-03-14 12:30:00 UTC"],
    "%d %b %Y %H%z": ["14 Mar 2026 12+0100"],
}


def seeds():
    return [f"{style}\n{text}".encode() for style, texts in SAMPLES.items() for text in texts]


def run(data):
    style, *texts = data.decode(errors="replace").split("\n")
    for cells in list(map(_as_number, texts)), texts:
        for cell in cells:
            _check_live(cell)
        times_ms = _read_column(style, cells)
    for time_ms in set(times_ms or ()) - {NO_TIME}:
        start_ms, end_ms = window(time_ms, DAY_MS, ZONE)
        assert start_ms <= time_ms < end_ms
        assert parse_time(epoch_time(time_ms)) == time_ms
    return times_ms is not None


def _as_number(text):
    """As JSON or a workbook would hold it."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def _check_live(value):
    try:
        time_ms = parse_time(value, ZoneInfo(ZONE))
    except ValueError:
        return
    assert parse_time(format_time(time_ms, ZONE)) == time_ms


def _read_column(style, cells):
    try:
        reader = TimeReader(ZONE, FileOptions(dates=style or None), lambda: cells)
        return reader.read(Rows(Path("log"), range(len(cells)), {"time": cells})).tolist()
    except InputError:
        return None
