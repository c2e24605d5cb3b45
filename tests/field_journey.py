"""Sends impressions with a `min_price` along every path, and prints who got each.

tests/test_contributing.py runs it on a copy of the project that has that field.
"""

import json

from stream_matcher import Market, Matcher, plan
from stream_matcher.logs.reading import read_log
from stream_matcher.logs.writing import LogWriter
from stream_matcher.matching.allocator import Allocator
from stream_matcher.service.formats.kept_fields import rebuild_impressions
from tests.service import in_process

EVENTS = [
    {"id": "none", "type": "t"},
    {"id": "low", "type": "t", "min_price": 1.5},
    {"id": "high", "type": "t", "min_price": 2.5},
]


def advertisers(decisions):
    return [decision.advertiser for decision in decisions]


def main():
    sheet = [{"advertiser": "a", "type": "t", "weight": 2, "capacity": 9}]
    made = plan(Market.from_rows(sheet, name="m"), policy="reserve")
    got = {"python": advertisers(Matcher(made).decide(**event) for event in EVENTS)}

    nested = [{"id": e["id"], "type": "t", "bid": {"floor": e.get("min_price")}} for e in EVENTS]
    mapped = in_process.decide(nested, made, market="m", fields={"min_price": "bid.floor"})
    matches = in_process.decide(EVENTS, made, market="m").live
    got |= {"worker": advertisers(matches), "--field": advertisers(mapped.live)}

    headers = list(map(dict, matches.records(max_bytes=10**6).headers))
    for name in "recorded.csv", "recorded.jsonl":
        with LogWriter(name) as writer:
            writer.write(rebuild_impressions(list(matches), headers))
        (batch,) = read_log(name, made.market)
        got[name] = advertisers(Allocator(made).decide(batch))
    print(json.dumps(got))


if __name__ == "__main__":
    main()
