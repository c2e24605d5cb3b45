"""Markets and logs from dicts and data frames."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from importlib import import_module

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from stream_matcher.errors import InputError
from stream_matcher.logs.reading import read_log
from stream_matcher.sheets.reading import market_from_rows, read_market

MARCH_2_MS = int(datetime(2026, 3, 2, tzinfo=UTC).timestamp() * 1000)
ROWS = [
    {"advertiser": "acme", "country": "US", "cpm": 4.0, "budget": 20.0, "end": date(2026, 3, 2)},
    {"advertiser": "bolt", "country": None, "cpm": 2.5, "budget": 5.0, "end": None},
]
SETTINGS = {"name": "shop", "period": "1d", "attributes": ["country"]}


def frame_of(library, rows):
    if library == "pyarrow":
        return pa.Table.from_pylist(rows)
    return iter(rows) if library == "generator" else import_module(library).DataFrame(rows)


def plain_market():
    return market_from_rows([{"advertiser": "acme", "type": 7}], None, {})


every_library = pytest.mark.parametrize("library", ["generator", "pyarrow", "pandas", "polars"])


@every_library
def test_rows_give_the_market_that_files_give(tmp_path, library):
    (tmp_path / "campaigns.csv").write_text(
        "advertiser,country,cpm,budget,end\nacme,US,4,20,2026-03-02\nbolt,,2.5,5,\n"
    )
    (tmp_path / "types.csv").write_text("type,rate\nUS,30\nDE,10\n")
    (tmp_path / "market.toml").write_text('name = "shop"\nperiod = "1d"\nattributes = ["country"]')
    filed = read_market(tmp_path)
    market = market_from_rows(frame_of(library, ROWS), {"US": 30, "DE": 10}, SETTINGS)
    assert (market.name, market.settings, market.types) == ("shop", filed.settings, filed.types)
    assert market.rate.tolist() == filed.rate.tolist()
    assert market.weight.tolist() == filed.weight.tolist()
    assert market.limits.table.tolist() == filed.limits.table.tolist()
    assert market.limits.end_ms.tolist() == filed.limits.end_ms.tolist()


@every_library
def test_a_log_keeps_whole_ids_and_its_times(library):
    moment = datetime(2026, 3, 2, tzinfo=UTC)
    rows = [{"id": 7, "type": 7, "time": moment}, {"id": None, "type": 7, "time": None}]
    (batch,) = read_log(frame_of(library, rows), plain_market())
    assert (list(batch.ids), list(batch.types)) == (["7", "2"], ["7", "7"])
    assert batch.has_id.tolist() == [True, False]
    assert batch.times_ms[0] == MARCH_2_MS


def test_cells_may_be_of_numpy_or_decimal_and_keys_may_differ():
    rows = [
        {"advertiser": np.str_("a"), "type": np.float64(7), "probability": np.float32(0.85)},
        {"advertiser": np.int64(8), "type": "7", "weight": Decimal("2.5"), "budget": np.nan},
        {"advertiser": "c", "type": 7, "start": np.datetime64("2026-03-02", "ns"), "end": ""},
    ]
    rows = [row | {"capacity": np.uint8(3)} for row in rows]
    market = market_from_rows(rows, {7: np.int32(5)}, {"period": timedelta(days=1)})
    assert (market.advertisers, market.types) == (("8", "a", "c"), ("7",))
    assert sorted((market.weight * market.probability).tolist()) == [0.85, 1, 2.5]
    assert market.limits.start_ms[2] == MARCH_2_MS


def test_a_key_may_first_come_late():
    rows = [{"advertiser": "a", "type": n} for n in range(9000)]
    market = market_from_rows([*rows, {"advertiser": "a", "type": "x", "capacity": 4}], None, {})
    assert market.capacity.tolist() == [4]
    log = [*[{"type": 7}] * 9000, {"type": 7, "id": "last"}]
    assert list(read_log(log, plain_market()))[-1].ids[-2:] == ["9000", "last"]


@pytest.mark.parametrize(
    ("rows", "rates", "settings", "message"),
    [
        ([ROWS[0], ROWS[1] | {"budget": "5O"}], None, SETTINGS, "the sheet, row 2: the budget"),
        ([ROWS[0], ("bolt", "US")], None, SETTINGS, "the sheet, row 2: .* is not a dict"),
        (ROWS[0], None, SETTINGS, "neither a list of dicts nor a data frame"),
        ([], None, SETTINGS, "the sheet: it has no rows"),
        (ROWS, {"US": -1}, SETTINGS, "the rates, row 1: the rate -1 is negative"),
        (ROWS, [3], SETTINGS, "do not map each type"),
        (ROWS, None, SETTINGS | {"perod": "1d"}, "'perod' is no setting. Did you mean period"),
        (ROWS, None, SETTINGS | {"dedupe": 10}, 'dedupe: 10 is not a length of time such as "'),
    ],
)
def test_a_bad_market_is_refused_with_its_place(rows, rates, settings, message):
    with pytest.raises(InputError, match=message):
        market_from_rows(rows, rates, settings)


def test_a_bad_row_of_a_log_is_named():
    with pytest.raises(InputError, match="the log, row 2: the type is missing"):
        list(read_log([{"type": 7}, {"type": float("nan")}], plain_market()))


def test_the_ways_of_pandas():
    sheet = pd.DataFrame(
        {
            "advertiser": pd.Categorical(["a", "b"]),
            "type": [7, 7],
            "probability": np.array([0.85, 1], np.float32),
            "capacity": pd.array([3, pd.NA], "Int64"),
            "end": pd.to_datetime([None, "2026-03-01"]),
        }
    )
    market = market_from_rows(sheet.set_index("advertiser"), pd.Series({7: 5}), {"period": "1d"})
    assert (market.probability.tolist(), market.rate.tolist()) == ([1, 0.85], [5])
    assert (market.capacity[0], market.limits.end_ms[1]) == (3, MARCH_2_MS)
