"""The table that `adjust` takes."""

import pytest

from stream_matcher.errors import InputError
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.sheets.spend_table import read_spends
from stream_matcher.tables.options import FileOptions


def read(tmp_path, text, **options):
    (tmp_path / "spend.csv").write_text(text, encoding="utf-8")
    return read_spends(tmp_path / "spend.csv", FileOptions(**options), may_lower=False)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("advertiser,total_value,total_matches\na,1200.5,\nb,,7\nc,,\n", {}),
        ('\ufeffAdvertiser,Total value,Total matches\r\na,"$1,200.50",\r\nb,,7\r\nb,,7\r\n', {}),
        ("advertiser;total_matches;total_value\na;;1.200,50 €\nb;7;\n", {}),
        ("id,cost,total_matches\na,1200.5,\nb,,7\n", {"advertiser": "id", "total_value": "cost"}),
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, options):
    spends = {"a": Spend(None, 12_005_000_000, False), "b": Spend(7, None, False)}
    assert read(tmp_path, text, columns=options) == spends


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("advertiser,total_value\na,1\nb,-5\n", "line 3"),
        ("advertiser,total_value\na,5O\n", "line 2"),
        ("advertiser,total_value\na,Unlimited\n", "line 2"),
        ("advertiser,total_matches\na,1.5\n", "line 2"),
        ("advertiser,total_value\n,1\n", "line 2.*advertiser is missing"),
        ("advertiser,total_value\na,1\na,2\n", "line 3.*another spend in .*line 2"),
        ("advertiser,total_vale,total_matches\na,1,2\n", "may be the total_value"),
        ("advertiser,spent\na,1\n", "no row has a total_value"),
        ("advertiser,total_value\n" + "a,1\n" * 20_001, "over 20,000 rows"),
    ],
    ids=lambda value: value[-20:],
)
def test_doubt_stops_it(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
