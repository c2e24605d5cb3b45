import csv
import gzip
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stream_matcher import InputError
from stream_matcher.limits import MAX_PERIOD
from stream_matcher.logs.reading import read_log
from stream_matcher.logs.writing import LogWriter
from stream_matcher.market.impressions import NO_PERIOD, Impressions
from stream_matcher.market.model import Settings, build_market
from stream_matcher.tables.options import FileOptions
from stream_matcher.times.grammar import NO_TIME, parse_time

NUMBERED = build_market("news", ["a"], ["s", "t"], [0, 0], [0, 1])
DAILY = build_market("news", ["a"], ["t"], [0], [0], settings=Settings(86_400_000, "Europe/Berlin"))
MOMENT_MS = parse_time("2026-03-14T12:30:00Z")  # 13:30 in Berlin


def rows_of(batches):
    return [
        row
        for b in batches
        for row in zip(b.ids, b.types, b.times_ms.tolist(), b.periods.tolist(), strict=True)
    ]


@pytest.fixture
def read(tmp_path):
    def read(content, market=NUMBERED, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rows_of(read_log(path, market, FileOptions(**options)))

    return read


CSV = "id,type,time,period\nx,s,2026-03-14T12:30:00Z,3\n\n,t,,\n"
JSON = '{"id": "x", "type": "s", "time": "2026-03-14T12:30:00Z", "period": 3}\n\n{"type": "t"}\n'


@pytest.mark.parametrize("text", [CSV, JSON])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_format_gives_the_same_impressions(read, text, encoding, pack):
    expected = [("x", "s", MOMENT_MS, 3), ("2", "t", NO_TIME, NO_PERIOD)]
    assert read(pack(text.encode(encoding))) == expected


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-03-14T12:30:00Z", "2026-03-14 13:30", "2026-03-14t12:30:00z", "20260314133000"),
        *("2026-03-14 12:30:00 UTC", "2026-03-14 07:30:00 -0500", "2026/3/14 13:30:00,000"),
        *("14.03.2026 13:30", "14/03/26 13:30", "3/14/2026 1:30 PM", "14-Mar-2026 13:30:00"),
        *("March 14th, 2026 at 1:30 p.m.", "Sat, 14 Mar 2026 12:30:00 GMT"),
        *("14/Mar/2026:14:30:00 +0200", "Sat Mar 14 13:30:00 2026", "2026年3月14日 13:30"),
        *("1773491400", "1773491400.0", "1773491400,0", "1,773,491,400", "1773491400000"),
        *("1773491400000000", "1773491400000000000"),
    ],
)
def test_the_usual_spellings_of_a_time(read, cell):
    assert read(f'type,time\nt,"{cell}"\n', DAILY)[0][2] == MOMENT_MS


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.datetimes(
        datetime(1970, 1, 2), datetime(2200, 1, 1), timezones=st.none() | st.just(UTC)
    ).map(datetime.isoformat)
    | st.integers(10**5, 10**13)
    | st.floats(1e5, 4e9)
)
def test_a_time_means_what_it_means_live(read, time):
    live_ms = parse_time(time, ZoneInfo("Europe/Berlin"))
    assert read(json.dumps({"type": "t", "time": time}), DAILY)[0][2] == live_ms
    if len(str(time)) != 8:  # as text, eight digits are a date
        assert read(f"type,time\nt,{time}\n", DAILY)[0][2] == live_ms


def test_a_date_far_down_the_log_settles_day_against_month(read):
    early = "type,time\n" + "t,02/03/2026 10:00\n" * 30_000
    assert read(early + "t,13/03/2026 10:00\n")[0][2] == parse_time("2026-03-02T10:00Z")
    assert read(early + "t,02/13/2026 10:00\n")[0][2] == parse_time("2026-02-03T10:00Z")
    assert read(early, dates="mdy")[0][2] == parse_time("2026-02-03T10:00Z")


def test_a_spreadsheets_days_are_read_on_request(read):
    days = (datetime(2026, 3, 14, 13, 30) - datetime(1899, 12, 30)) / timedelta(days=1)
    assert read(f"type,time\nt,{days}\n", DAILY, dates="spreadsheet")[0][2] == MOMENT_MS
    assert read("type,time\nt,46000\n", DAILY, dates="epoch")[0][2] == 46_000_000


@pytest.mark.parametrize("row", [",1200.0", ",1.200E+03", ',"1,200"', ";1.200", ";1200,00"])
def test_the_usual_spellings_of_a_period(read, row):
    assert read(f"type{row[0]}period\nt{row}\n")[0][3] == 1200


def test_a_logs_own_columns_are_mapped(read):
    columns = {"id": "Request ID", "type": "site+device", "time": "day+clock"}
    text = "request_id,site,device,day,clock\nr1,news,tv,14.03.2026,13:30\n"
    assert read(text, DAILY, columns=columns) == [("r1", "news/tv", MOMENT_MS, NO_PERIOD)]


def test_json_keys_are_mapped_through_objects(read):
    text = '{"id": 17, "site": "news", "user": {"age": 3}}'
    rows = read(text, columns={"type": "site+user.age"}, type_separator="|")
    assert rows[0][:2] == ("17", "news|3")


SEVERAL = "market,type\nshop,s\nnews,t\n,s\nshop,t\n"


def test_rows_of_other_markets_are_skipped_and_keep_their_numbers(read, caplog):
    assert [row[:2] for row in read(SEVERAL)] == [("2", "t"), ("3", "s")]
    assert "skipped 2 of 4 rows" in caplog.text
    assert [row[0] for row in read(SEVERAL, log_market="shop")] == ["1", "3", "4"]


def test_a_log_of_one_market_fits_a_copy_with_another_name(read):
    assert len(read("market,type\nshop,s\nshop,t\n")) == 2


ERRORS = [
    ("type,time\nt,0\nt,soon\n", {}, "log, line 3: the time 'soon' is not a date"),
    ("type,time\nt,2026-02-30\n", {}, "line 2: the time '2026-02-30' is not a date"),
    ("type,time\nt,1.77349E+12\n", {}, "line 2: the time '1.77349E"),
    ("type,time\nt,2026-03-14 10:00 EST\n", {}, "line 2: the time .* is not a date"),
    ("type,time\nt,01/02/2026\n", {}, "line 2: .*--dates dmy or --dates mdy"),
    ("type,time\nt,13/02/2026\nt,02/13/2026\n", {}, "line 3: .* in the order dmy"),
    ("type,time\nt,46095.5\n", {}, "line 2: .*--dates spreadsheet"),
    ("type,period\nt,1.5\n", {}, "line 2: the period '1.5' is not a whole number"),
    (f"type,period\nt,{MAX_PERIOD + 1}\n", {}, "line 2: the period"),
    ("id,type\n1,t\n2,\n", {}, "line 3: the type is missing"),
    ("type\nt\n", {"market": DAILY}, "line 2: the time is missing.*--column time=NAME"),
    ("segment\nt\n", {}, "no column 'type' among .'segment'.*--column type=NAME"),
    ("type\nt\n", {"columns": {"time": "ts"}}, "no column 'ts'"),
    ("market,type\nshop,t\nblog,t\n", {}, "line 3: .*several markets.*--log-market"),
    ('{"type": "t"}\n\n{"type": \n', {}, "line 3: .* is not a JSON object"),
    ('{"type": "t"}\n7\n', {}, "line 2: '7' is not a JSON object"),
    ('[{"type": "t"}]', {}, "one object on each line"),
    ('{"type": "t"}\n{"id": "x"}\n', {}, "line 2: the type is missing"),
    ('{"type": ["t"]}\n', {}, "line 1: the type .* is not text"),
    ('{"type": "t", "time": true}\n', {}, "line 1: the time True is not text"),
    ('{"type": "t", "x": ' + "[" * 100_000 + "\n", {}, "line 1: .*nested too deeply"),
    (json.dumps({"type": "t", "id": "x" * 1025}), {}, "line 1: the id .* over 1024"),
]


@pytest.mark.parametrize(("text", "options", "message"), ERRORS, ids=[e[2] for e in ERRORS])
def test_an_error_names_the_line_and_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type\nx\ny\nt\n", "2 of 3 impressions have a type that is unknown"),
        ("type\nT\n" + "t\n" * 99, "It has 't', but ids must match exactly"),
        ("type,timestamp\nt,0\n", "--column 'time=timestamp'"),
    ],
)
def test_a_likely_mistake_gets_a_warning(read, caplog, text, message):
    read(text)
    assert message in caplog.text


def test_a_log_is_read_only_as_far_as_it_is_used(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("type\n" + "t\n" * 2_000_000)
    read_bytes = []
    next(read_log(path, NUMBERED, progress=read_bytes.append))
    assert 0 < sum(read_bytes) < path.stat().st_size / 4


TEXT = st.text("'=+-@ \t\r\n\",;#{a07\0\ufeff\u2028é", max_size=5) | st.sampled_from(["id", "type"])
ROW = st.tuples(
    TEXT,
    TEXT,
    st.just(NO_TIME) | st.integers(0, 10**14),
    st.just(NO_PERIOD) | st.integers(-MAX_PERIOD, MAX_PERIOD),
)


def batch_of(rows):
    ids, types, times_ms, periods = map(list, zip(*rows, strict=True))
    return Impressions.of(types, ids, time_ms=times_ms, period=periods)


@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz", "log.jsonl", "log.jsonl.gz"])
@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.lists(ROW, min_size=1, max_size=4), min_size=1, max_size=3))
def test_our_own_logs_read_back_after_every_batch(tmp_path, name, batches):
    written = []
    with LogWriter(tmp_path / name) as writer:
        for rows in batches:
            writer.write(batch_of(rows))
            written += rows
            assert rows_of(read_log(tmp_path / name, NUMBERED)) == written


def test_a_formula_in_a_log_stays_text(tmp_path):
    with LogWriter(tmp_path / "log.csv") as writer:
        writer.write(batch_of([("=SUM(A1)", "@t", 0, 0)]))
    with (tmp_path / "log.csv").open() as file:
        assert list(csv.reader(file))[1][:2] == ["'=SUM(A1)", "'@t"]
