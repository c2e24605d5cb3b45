"""The impressions that every contender reads."""

import io
import json

import fastavro
import numpy as np

# Another team's request, with the options that read it. Three of its seven values are ignored.
REQUEST_FIELDS = {"id": "request_id", "market": "site.name", "type": "imp.0.tagid", "period": "day"}
_SITE = [{"name": "name", "type": "string"}, {"name": "page", "type": ["null", "string"]}]
_SLOT = [{"name": "tagid", "type": "string"}, {"name": "floor", "type": "double"}]
_SLOTS = {"type": "array", "items": {"type": "record", "name": "Slot", "fields": _SLOT}}
REQUEST_SCHEMA = {
    "type": "record",
    "name": "Request",
    "fields": [
        {"name": "request_id", "type": "string"},
        {"name": "user", "type": "long"},
        {"name": "day", "type": "long"},
        {"name": "site", "type": {"type": "record", "name": "Site", "fields": _SITE}},
        {"name": "imp", "type": _SLOTS},
    ],
}


def own_json(number, market, kind, period):
    return (
        f'{{"id": "{number}", "market": "{market}", "type": "{kind}", "period": {period}}}'.encode()
    )


def request_json(*impression):
    return json.dumps(_request(*impression)).encode()


def request_avro(frame):
    """An encoder for the request as Avro. `frame` names the schema in a registry."""
    schema = fastavro.parse_schema(REQUEST_SCHEMA)

    def encode(*impression):
        data = io.BytesIO()
        fastavro.schemaless_writer(data, schema, _request(*impression))
        return frame + data.getvalue()

    return encode


def _request(number, market, kind, period):
    return {
        "request_id": str(number),
        "user": number * 7919 % 10**6,
        "day": period,
        "site": {"name": market, "page": f"/articles/{number % 1000}"},
        "imp": [{"tagid": kind, "floor": 0.25}],
    }


class Traffic:
    """Drawn arrivals for markets that share a forecast. Ids count from 0."""

    def __init__(self, market, names=None, key_by_user=False, encode=own_json):
        self._encode = encode
        self._market = market
        self._names = names or [market.name]
        self._key_by_user = key_by_user
        self._rng = np.random.default_rng(0)
        self.sent = 0

    def take(self, count):
        """The next keys and values."""
        market, names = self._market, self._names
        types = self._rng.choice(len(market.types), count, p=market.rate / market.rate.sum())
        period_length = market.horizon * len(names)
        numbers = range(self.sent, self.sent + count)
        self.sent += count
        values = [
            self._encode(
                number, names[number % len(names)], market.types[kind], number // period_length
            )
            for number, kind in zip(numbers, types.tolist(), strict=True)
        ]
        if self._key_by_user:
            return [b"user%d" % user for user in self._rng.integers(0, 10**6, count)], values
        return [names[number % len(names)].encode() for number in numbers], values
