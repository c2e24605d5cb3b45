"""Markets and logs as text: CSV of every kind, and JSON Lines. The first byte chooses options.

Workbooks and Parquet are parsed by libraries, in a process that Atheris cannot follow.
"""

import gzip
import tempfile
from itertools import islice
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.logs.reading import read_log
from stream_matcher.market.model import build_market
from stream_matcher.sheets.reading import read_market
from stream_matcher.tables.options import FileOptions

MARKET = build_market("shop", ["acme"], ["a", "b"], [0, 0], [0, 1])
EDGES = 'advertiser,type,weight,capacity,rate\nacme,a,"1,200.5",Unlimited,3\nacme,b,$2,,4\n'
LOG = "id,type,time,period,market,count\nx,a,2026-03-01T09:30Z,3,shop,2\n,b,14.03.2026 9:30,,,1\n"
JSON = '{"ts": 1772357400, "imp": [{"tag": "a"}], "site": {"id": 7}, "price": NaN}\n// end\n'
REPORT = "Report\n\nCampaign;Site;CTR (%)\nSpring;a;0,85\nTotal: all;;1,0\n"

# Each is the file's name, the options and a valid content.
CASES = [
    ("edges.csv", {}, EDGES),
    ("edges.csv", {"columns": {"advertiser": "1", "type": "Site", "probability": "3"}}, REPORT),
    ("edges.csv", {"no_header": True, "percent": True}, "1 2 0.5 85\n1 3 2 4%\n"),
    ("advertisers.csv", {}, "sep=|\nadvertiser|capacity|weight\n# new\nacme|1 000|2,5\n"),
    ("types.csv", {"decimal": ","}, "type\trate\na\t1.234,5\nTotal\t1.234,5\n"),
    ("profile.csv", {}, "share\n0,5\n25%\n"),
    ("market.toml", {}, 'name = "shop"\nperiod = "1h 30m"\ntimezone = "UTC"\noverbook = true\n'),
    ("log", {}, LOG),
    ("log", {}, '{"type": "a", "id": 7, "time": 20260301, "period": "3", "count": 2.0}\n'),
    ("log", {"columns": {"type": "imp.0.tag+site.id", "time": "ts"}}, JSON),
    ("log", {"columns": {"time": "Day+Hour", "count": "n"}}, "Day^Hour^type^n\n3/14/26^9^a^12\n"),
    ("log", {"no_header": True, "columns": {"time": "1", "type": "3"}}, "2026030109\t1\ta\n"),
    ("log", {"no_header": True}, "red shoes\n'=1\n"),
]

_scratch = tempfile.TemporaryDirectory()


def seeds():
    for choice, (_, _, text) in enumerate(CASES):
        for content in text.encode(), text.encode("utf-16"), gzip.compress(text.encode(), mtime=0):
            yield bytes([choice]) + content


def run(data):
    name, options, _ = CASES[int.from_bytes(data[:1]) % len(CASES)]
    path = Path(_scratch.name, name, name)
    path.parent.mkdir(exist_ok=True)
    path.with_name("edges.csv").write_text("advertiser,type\nacme,a\n")
    path.write_bytes(data[1:])
    try:
        if name == "log":
            for batch in islice(read_log(path, MARKET, FileOptions(**options)), 2):
                assert len(batch.ids) == len(batch.times_ms) == len(batch.periods) == len(batch) > 0
                assert all(type(text) is str for text in batch.ids + batch.types)
        else:
            market = read_market(path.parent, FileOptions(**options))
            assert market.weight.min() >= 0 and market.horizon > 0
    except InputError:
        return False
    return True
