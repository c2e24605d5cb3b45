"""Which of a log's columns are read, and how attributes are joined."""

import pytest

from stream_matcher.errors import InputError
from stream_matcher.logs.reading import read_log
from stream_matcher.sheets.reading import market_from_rows
from stream_matcher.tables.options import FileOptions

PLAIN = market_from_rows([{"advertiser": "a", "type": "t"}], None, {})


def types_of(log, market=PLAIN, **columns):
    return [kind for b in read_log(log, market, FileOptions(columns=columns)) for kind in b.types]


def counted(*counts):
    return [{"type": "t", "count": count} for count in counts]


def test_a_count_column_of_words_is_ignored(caplog):
    assert len(types_of(counted("many", "few"))) == 2
    assert "So the column 'count' is ignored" in caplog.text


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ((3, "5O"), "row 2: the count '5O' .*--column count=$"),
        ((3, None), "row 2: the count is missing"),
        ((*["few"] * 9000, 3), "row 1: the count 'few'"),
    ],
)
def test_a_count_that_cannot_be_read_is_refused(counts, message):
    with pytest.raises(InputError, match=message):
        types_of(counted(*counts))


def test_a_count_may_be_ignored_on_purpose(caplog):
    assert len(types_of(counted(3, "5O"), count="")) == 2
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "columns"),
    [("country,page,device", {}), ("a,b,c", {"type": "a+b+c"}), ("a,b,c", {"type": "1+2+3"})],
)
def test_a_slash_in_a_value_is_escaped_however_the_columns_are_named(tmp_path, header, columns):
    sheet = [{"advertiser": "a", "country": "US", "page": "", "device": "tv", "capacity": 1}]
    market = market_from_rows(sheet, {"US//tv": 1}, {"attributes": ["country", "page", "device"]})
    (tmp_path / "log.csv").write_text(f"{header}\nUS,blog/2026,tv\nUS,,tv\n")
    types = types_of(tmp_path / "log.csv", market, **columns)
    assert types == ["US/blog%2F2026/tv", "US//tv"]
    assert market.find_type(types[0]) == 0


def test_a_market_with_no_attributes_joins_values_as_they_are():
    assert types_of([{"a": "x/y", "b": "z"}], type="a+b") == ["x/y/z"]


def test_a_title_may_hold_the_plus():
    market = market_from_rows([{"advertiser": "a"}], None, {"attributes": ["country", "device"]})
    assert types_of([{"a+b": "US/tv"}], market, type="a+b") == ["US/tv"]


def test_a_count_of_nan_is_called_what_it_is(tmp_path):
    (tmp_path / "log.jsonl").write_text('{"type": "t", "count": NaN}\n')
    with pytest.raises(InputError, match="line 1: the count nan is not finite"):
        types_of(tmp_path / "log.jsonl")
