import codecs
import gzip
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stream_matcher import InputError, Market
from stream_matcher.market.model import Settings, build_market
from stream_matcher.sheets.writing import write_market

CLEAN = "advertiser,type,weight,probability\ncafé,news,1234.5,0.971\n007,news,2,1\n7,tv,0.25,0.5\n"
EDGES = {("café", "news"): (1234.5, 0.971), ("007", "news"): (2, 1), ("7", "tv"): (0.25, 0.5)}
HEADER, _, BODY = CLEAN.partition("\n")
PLAIN = "advertiser,type\na,t\n"


@pytest.fixture
def read(tmp_path):
    def read(edges=PLAIN, options=None, **others):
        for part, content in {"edges": edges, **others}.items():
            name = "market.toml" if part == "toml" else f"{part}.csv"
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Market.read(tmp_path, **options or {})

    return read


def edges_of(market):
    columns = (market.edge_advertiser, market.edge_type, market.weight, market.probability)
    return {
        (market.advertisers[u], market.types[v]): (w, p)
        for u, v, w, p in zip(*columns, strict=True)
    }


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "excel's hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "header case": f" Advertiser , TYPE,Weight ,Probability\n{BODY}",
    "title": f'Edges; "March", by type\n,,,\n\n{CLEAN}',
    "title that is a column": f"Type\n{CLEAN}",
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n  \n"),
    "comments": f"# from finance\n{HEADER}\n# checked, twice\n{BODY}",
    "index": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("café,", ' "café" , '),
    "joined files": f"{CLEAN}\ufeff{CLEAN}",
    "thousands": CLEAN.replace("1234.5", '"1,234.50"'),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "french thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1\u202f234"),
    "money and percent": CLEAN.replace("1234.5,0.971", "$1234.50,97.1%"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_market(read, form):
    assert edges_of(read(SAVED_AS[form])) == EDGES


def test_what_is_left_out_is_one(read):
    market = read(
        "advertiser,type,weight,note\na,s,,x\na,t,5,y\nb,t,,z\n",
        types="type,rate\nt,2.5\nlonely,3\n",
        advertisers="advertiser,capacity,weight\na,0,4\n",
    )
    assert edges_of(market) == {("a", "s"): (4, 1), ("a", "t"): (5, 1), ("b", "t"): (1, 1)}
    assert dict(zip(market.types, market.rate, strict=True)) == {"lonely": 3, "s": 1, "t": 2.5}
    assert market.capacity.tolist() == [0, 1]


def test_a_lone_edges_file_is_a_market(tmp_path):
    (tmp_path / "spring.csv").write_text(PLAIN)
    assert Market.read(tmp_path / "spring.csv").name == "spring"


def test_settings_and_profile(read):
    market = read(
        toml='Name = "news"\nperiod = "1 day"\ntimezone = "europe/berlin"\n'
        'outcomes = "simulated"\noffer-timeout = "1m 30s"\noverbook = true\n',
        profile="Share\n0,5\n1,5\n",
    )
    assert market.name == "news"
    assert market.settings == Settings(86_400_000, "Europe/Berlin", "simulated", 90_000, True)
    assert market.profile.tolist() == [0.25, 0.75]


WEIGHTED = "advertiser,type,weight\n"
ERRORS = [
    ({"edges": WEIGHTED + "a,t,1\n\nb,t,-2\n"}, "edges.csv, line 4: the weight '-2' is negative"),
    ({"edges": WEIGHTED + '"a\nb",t,1\nb,t,nan\n'}, "line 4: the weight 'nan' is not a finite"),
    ({"edges": WEIGHTED + "a,t,1e999\n"}, "line 2: the weight '1e999' is not finite"),
    ({"edges": WEIGHTED + "a,t,1_0\n"}, "line 2: the weight '1_0' is not a finite number"),
    ({"edges": CLEAN + "x,y,1,1.5\n"}, "line 5: the probability '1.5' is not between 0 and 1"),
    ({"edges": WEIGHTED + "a,t,1\na,t,2\n"}, "line 3: duplicate of line 2.*'2' here and '1'"),
    ({"edges": WEIGHTED + "a,t,2,5\n"}, "line 2: .* has 4 cells and the header has 3"),
    ({"edges": WEIGHTED + "a,,2\n"}, "line 2: the type is missing"),
    ({"edges": WEIGHTED + 'a,t,1\n"b,t,1\nc,t,1\n'}, "line 3: a quote is never closed"),
    ({"edges": WEIGHTED + '"a,t,1\n"b",t,1\n'}, "line 2: a quote is out of place"),
    ({"edges": WEIGHTED + 'a,t,"1,234"\n'}, "line 2: .* may be 1234 or 1.234: pass --decimal"),
    ({"edges": "advertiser;type;weight\na;t;1.234\n"}, "line 2: .*--decimal"),
    ({"edges": "advertiser;type;weight\na;t;1,5\nb;t;2.5\n"}, "line 3: .*'2.5'.*decimal mark"),
    ({"edges": WEIGHTED + "a" * 1025 + ",t,1\n"}, "line 2: the advertiser .* over 1024"),
    ({"edges": WEIGHTED + "a,t," + "1" * 200_000 + "\n"}, "line 2: a field has over 131,072"),
    ({"edges": WEIGHTED + "a," * 600_000}, "line 2: the line has over 1,048,576"),
    ({"edges": WEIGHTED + '"\n",' * 500_000}, "line 2: the row has over 1,048,576"),
    ({"edges": "campaign,type\na,t\n"}, "no column 'advertiser'.*--column advertiser=NAME"),
    ({"edges": "advertiser,type,weight,weight\na,t,1,2\n"}, "two columns are named 'weight'"),
    ({"edges": "advertiser!type\na!t\n"}, "--delimiter"),
    ({"edges": WEIGHTED}, "has no edges"),
    ({"edges": ""}, "the file is empty"),
    ({"edges": b"PK\x03\x04rest"}, "Excel workbook"),
    ({"edges": (PLAIN + "Москва,t\n").encode("cp1251")}, "line 3: .*--encoding"),
    ({"edges": (PLAIN + "éé,t\n").encode() + b"\xe9,t\n"}, "line 4: the byte 0xe9 is not UTF-8"),
    ({"edges": gzip.compress(CLEAN.encode())[:-12]}, "cut short"),
    ({"types": "type,rate\nt,1\nt,2\n"}, "types.csv, line 3: duplicate of line 2"),
    ({"advertisers": "advertiser,capacity\na,2.5\n"}, "line 2: .*'2.5' is not a whole number"),
    ({"advertisers": "advertiser,capacity\na,2e12\n"}, "not between 0 and 1,000,000,000,000"),
    ({"profile": "share\n0\n0\n"}, "no share is above 0"),
    ({"profile": "hour,share\n0,1\n1,\n"}, "line 3: the share is empty"),
    ({"toml": '\nperiod = "1M"\n'}, "market.toml, line 2: period: '1M' is not a length"),
    ({"toml": "period = 60\n"}, "line 1: period: 60 is not a length"),
    ({"toml": 'period = "0d"\n'}, "'0d' is not a length"),
    ({"toml": "name = news\n"}, "line 1: 'name = news' is not TOML"),
    ({"toml": 'name = "replay/x"\n'}, "starts with 'replay/'"),
    ({"toml": 'timezone = "Europe/Berlim"\n'}, "Europe/Berlin"),
    ({"toml": 'outcomes = "real"\n'}, "neither"),
    ({"options": {"columns": {"weight": "cpm"}}}, "--column weight=cpm"),
    ({"options": {"columns": {"price": "cpm"}}}, "price=cpm is not FIELD=NAME"),
    ({"options": {"encoding": "hex"}}, "--encoding 'hex'"),
    ({"options": {"delimiter": "::"}}, "--delimiter '::'"),
    ({"options": {"decimal": "dot"}}, "--decimal 'dot'"),
]


@pytest.mark.parametrize(("files", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_an_error_names_the_place_and_the_cause(read, files, message):
    with pytest.raises(InputError, match=message):
        read(**files)


@pytest.mark.parametrize(
    ("edges", "options", "expected"),
    [
        (WEIGHTED + 'a,t,"1,234"\n', {"decimal": "."}, {("a", "t"): (1234, 1)}),
        (WEIGHTED + 'a,t,"1,234"\n', {"decimal": ","}, {("a", "t"): (1.234, 1)}),
        ("advertiser;type;weight\na;t;1,234\n", {}, {("a", "t"): (1.234, 1)}),
        ("advertiser!type\na!t\n", {"delimiter": "!"}, {("a", "t"): (1, 1)}),
        ("advertiser,type\nРим,t".encode("cp1251"), {"encoding": "cp1251"}, {("Рим", "t"): (1, 1)}),
        (
            "Campaign,Site,Device,CPM\na,news,tv,3\n",
            {"columns": {"advertiser": "campaign", "type": "site+device", "weight": "cpm"}},
            {("a", "news/tv"): (3, 1)},
        ),
    ],
)
def test_an_option_settles_what_a_file_leaves_open(read, edges, options, expected):
    assert edges_of(read(edges, options)) == expected


@pytest.mark.parametrize("row", [',"1,500"', ";1.500", ",1500.0", ",1.5e3"])
def test_a_capacity_is_whole_so_its_mark_groups_thousands(read, row):
    assert read(advertisers=f"advertiser{row[0]}capacity\na{row}\n").capacity.tolist() == [1500]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"advertiser": "advertiser,capacity\na,5\n"}, "Should it be advertisers.csv?"),
        ({"edges": "advertiser,type,wieght\na,t,2\n"}, "'wieght' is ignored"),
        ({"edges": PLAIN + "a.,t\n"}, "'a' and 'a.' look alike"),
        ({"edges": PLAIN + "A,t\n"}, "'a' and 'A' look alike"),
        ({"edges": WEIGHTED + "a,t,2\nb,t,\n"}, "line 3: the weight is empty"),
        ({"edges": WEIGHTED + "a,t,2\nb,t"}, "line 3: the row has fewer cells"),
        ({"edges": "advertiser,type\na,007\n", "types": "type,rate\n7,2\n"}, "It has '7'"),
        ({"types": "type,rate\nt,2\nTotal,2\n"}, "row of totals"),
        ({"profile": "share\n1\n2\n"}, "no effect until"),
        ({"edges": CLEAN.encode("cp1252")}, "read as Windows-1252"),
    ],
)
def test_a_likely_mistake_gets_a_warning(read, caplog, files, message):
    read(**files)
    assert message in caplog.text


def test_clean_files_get_no_warning(read, caplog):
    read(CLEAN, types="type,rate\nnews,1\ntv,2\n", profile="share\n1\n2\n", toml='period = "1h"')
    assert not caplog.text


def test_a_long_file_keeps_its_line_numbers_and_its_late_accent(read):
    rows = "".join(f'"a\r\n{n}",t,1\r\n' for n in range(60_000))  # several blocks
    assert "é" in read((WEIGHTED + rows + "é,t,1\r\n").encode("cp1252")).advertisers
    with pytest.raises(InputError, match="line 120002: the weight 'x'"):
        read(WEIGHTED + rows + "b,t,x\r\n")


def test_a_decompression_bomb_is_refused(read):
    bomb = gzip.compress(PLAIN.encode()) + gzip.compress(b"\n" * 2**24) * 1000
    with pytest.raises(InputError, match="unpacks to over 250 times"):
        read(bomb)


def test_a_market_can_come_through_a_pipe():
    reader, writer = os.pipe()
    os.write(writer, gzip.compress(CLEAN.encode()))
    os.close(writer)
    assert edges_of(Market.read(f"/dev/fd/{reader}")) == EDGES
    os.close(reader)


IDS = st.lists(
    st.text("'=+-@ \t\r\n\",;#a07.\0\ufeff\u2028é", max_size=5) | st.sampled_from(["type", "NA"]),
    min_size=1,
    max_size=8,
    unique=True,
)


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(IDS, IDS, st.text(min_size=1), st.floats(0, 1e15), st.floats(0, 1))
def test_our_own_files_read_back(tmp_path, advertisers, types, name, weight, probability):
    u, v = np.indices((len(advertisers), len(types))).reshape(2, -1)
    market = build_market(
        *(name, advertisers, types, u, v),
        weight=weight,
        probability=probability,
        rate=np.arange(len(types)) / 3,
        limits=np.arange(len(advertisers)),
        profile=[1, 3],
        settings=Settings(90_000, "Asia/Tokyo", "simulated", 1500, True),
    )
    write_market(market, tmp_path)
    copy = Market.read(tmp_path)
    for field, value in vars(market).items():
        if field == "limits":
            np.testing.assert_equal(value.columns, copy.limits.columns)
        else:
            assert np.array_equal(value, vars(copy)[field]) or value == vars(copy)[field], field
    assert (copy.advertisers, copy.types) == (market.advertisers, market.types)


def test_no_cell_that_we_write_is_a_formula(tmp_path):
    names = ["=SUM(A1)", "+1", "-1", "@x", "\t=1", "'90s"]
    write_market(build_market("m", names, ["t"], range(6), [0] * 6), tmp_path)
    lines = (tmp_path / "advertisers.csv").read_text().splitlines()[1:]
    cells = {line.rpartition(",")[0].strip('"') for line in lines}
    assert cells == {"'=SUM(A1)", "'+1", "'-1", "'@x", "'\t=1'", "'90s"}


def test_writing_over_a_market_leaves_none_of_the_old_one(read, tmp_path):
    read(profile="share\n1\n", toml='period = "1d"')
    write_market(build_market(tmp_path.name, ["b"], ["s"], [0], [0]), tmp_path)
    market = Market.read(tmp_path)
    assert (len(market.profile), market.settings) == (0, Settings())
