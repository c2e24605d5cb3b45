"""A slip never loosens a limit."""

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from stream_matcher.errors import InputError
from stream_matcher.sheets.reading import market_from_rows, read_market
from stream_matcher.tables.options import FileOptions
from tests.campaign_sheets import write_folder

EDGES = "advertiser,type,weight\nann,t,1\nbob,t,2\n"


@pytest.fixture
def read(tmp_path):
    def read(columns=None, edges=EDGES, **tables):
        files = {f"{name}_csv": text for name, text in {"edges": edges, **tables}.items() if text}
        folder = write_folder(tmp_path / "m", market_toml='period = "1d"', **files)
        return read_market(folder, FileOptions(columns=columns or {}))

    return read


def listed(header, ann, bob):
    return {"advertisers": f"advertiser,{header}\nann,{ann}\nbob,{bob}\n"}


def carried(header, ann, bob):
    return {"edges": f"advertiser,type,{header}\nann,t,{ann}\nbob,t,{bob}\n"}


@pytest.mark.parametrize("table", [listed, carried])
@pytest.mark.parametrize(
    ("header", "ann", "bob", "message"),
    [
        ("capacity,budget", "9,20", "9,3O", "line 3: the budget '3O' .*--column budget=$"),
        ("capacity,budget", "9,20", "9,high", "line 3: the budget 'high'"),
        ("capacity,budget", "9,", "9,#REF!", "line 3: the budget '#REF!'"),
        ("capacity,budget", "9,", "9,twenty", "line 3: the budget 'twenty'"),
        ("capacity,budget", "9,high", "Unlimited,low", "line 2: .* 'bob' has no limit"),
        ("end,budget", "2026-03-01,high", "2026-03-01,low", "line 2: .* 'ann' has no limit"),
        ("capacity,end", "9,2026-03-01", "9,2026-02-30", "line 3: the end '2026-02-30'"),
        ("capacity,start", "9,2026-03-01", "9,2026031", "line 3: the start '2026031'"),
        ("capacity,budget", "9,20", "l0,20", "line 3: the capacity 'l0'"),
        ("capacity,budget,budget", "9,1,1", "9,1,1", "two columns are named 'budget'"),
        ("capacity,budget,Budget", "9,1,", "9,,1", "two columns are named 'Budget'"),
        ("end,bugdet", "2026-03-01,5", "2026-03-01,5", "'bugdet' may be the budget"),
    ],
)
def test_it_is_refused(read, table, header, ann, bob, message):
    with pytest.raises(InputError, match=message):
        read(**table(header, ann, bob))


@pytest.mark.parametrize("field", ["budget", "start", "rate", "cpm"])
def test_a_column_of_words_is_ignored_while_all_have_a_limit(read, caplog, field):
    market = read(**carried(f"weight,capacity,{field}", "1,9,high", "1,8,low"))
    assert market.limits.table.tolist() == [[9, 8]]
    assert f"line 2: the {field} 'high'" in caplog.text
    assert f"So the column '{field}' is ignored" in caplog.text


def test_a_column_may_be_ignored_on_purpose(read, caplog):
    market = read({"budget": ""}, **listed("capacity,Budget", "9,20", "Unlimited,3O"))
    assert market.limits.is_plain
    assert not caplog.text


@pytest.mark.parametrize("columns", [{"advertiser": ""}, {"type": ""}, {"budgte": ""}])
def test_only_an_optional_field_may_be_ignored(read, columns):
    with pytest.raises(InputError, match="--column"):
        read(columns)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (carried("cpm", "5", ""), "edges.csv, line 3: the row has no price"),
        (listed("cpm", "5", "") | carried("note", "", ""), "edges.csv, line 3: .* no price"),
        (carried("cpm", "TBD", "TBD"), "line 2: the cpm 'TBD'"),
    ],
)
def test_a_sheet_with_cpm_needs_every_price(read, tables, message):
    with pytest.raises(InputError, match=message):
        read(**tables)


def test_a_weight_or_a_cpm_of_0_is_a_price(read):
    assert read(**carried("cpm,weight", "0,", ",2")).weight.tolist() == [2, 0]


def test_limits_under_a_misspelt_id_are_not_lost(read, caplog):
    edges = carried("capacity", "900", "900")
    with pytest.raises(InputError, match=r"line 2: .*'Ann' has no edges.* not hold for 'ann'"):
        read(**edges, advertisers="advertiser,budget\nAnn,5\n")
    read(**edges, advertisers="advertiser,budget\nbobb,5\n")
    assert "limits of 'bobb', which has no edges, and none of 'bob'" in caplog.text


def test_a_repeated_row_with_an_empty_capacity_keeps_the_given_one(read):
    assert read(advertisers="advertiser,capacity,budget\nann,1,5\nann,,5\n").capacity[0] == 1


@pytest.mark.parametrize("cell", ["3O", "#DIV/0!", "=2*10"])
def test_a_bad_cell_of_a_workbook_is_refused(tmp_path, cell):
    book = openpyxl.Workbook()
    for row in ("advertiser", "type", "capacity", "budget"), ("ann", "t", 9, cell):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(InputError, match="row 2: the budget"):
        read_market(tmp_path / "m.xlsx")


def test_a_bad_cell_of_parquet_is_refused(tmp_path):
    table = {"advertiser": ["ann", "bob"], "type": ["t", "t"], "budget": ["20", "3O"]}
    pyarrow.parquet.write_table(pa.table(table), tmp_path / "m.parquet")
    with pytest.raises(InputError, match="row 2: the budget '3O'"):
        read_market(tmp_path / "m.parquet")


def test_dicts_must_spell_a_limit_alike():
    rows = [
        {"advertiser": "a", "type": "t", "budget": 1},
        {"advertiser": "b", "type": "t", "Budget": 1},
    ]
    with pytest.raises(InputError, match="two columns are named 'Budget'"):
        market_from_rows(rows, None, {})
