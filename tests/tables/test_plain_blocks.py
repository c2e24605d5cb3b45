"""A block of delimited text that is split all at once gives what the `csv` module does."""

import logging
from pathlib import Path
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher import InputError
from stream_matcher.tables.columns import Wanted
from stream_matcher.tables.formats import delimited
from stream_matcher.tables.options import DETECT

USUAL = st.sampled_from(["a", "b", "7"])
ODD = st.sampled_from(["", " ", " a ", "'=1", "# x", "Total", "id", "type", "é", '"a,b"', "a,b"])
ROW = st.lists(st.one_of(*[USUAL.map(str) for _ in range(4)], ODD), min_size=3, max_size=3)


def outcome(text):
    blocks, wanted = iter([(1, "id,type,x\n"), (2, text)]), Wanted(("type",), ("id", "x"), {})
    with mock.patch.object(logging.Logger, "warning") as warn:
        try:
            batches = list(delimited.read_delimited(Path("log.csv"), blocks, wanted, DETECT))
        except InputError as error:
            return str(error)
    return [(list(rows.lines), rows.cells) for rows in batches], warn.call_args_list


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(ROW, min_size=1, max_size=4), st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
def test_both_ways_give_the_same_rows(rows, end):
    text = "".join(",".join(row) + end for row in rows)
    with mock.patch.object(delimited, "_split_plainly", return_value=None):
        expected = outcome(text)
    assert outcome(text) == expected


def test_a_short_line_does_not_make_up_for_a_long_one():
    assert delimited._split_plainly("a,b\r\nc,d\r\n", ",") == [["a", "c"], ["b", "d"]]
    assert delimited._split_plainly("a,b\nc\nd,e,f\n", ",") is None
