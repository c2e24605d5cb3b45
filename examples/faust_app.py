"""The service, with a team's own sink, sensor and web page added to it.

    STREAM_MATCHER_BROKER=localhost:9092 faust -A examples.faust_app worker --loglevel info

Then http://localhost:6066/spend/news/ shows what each advertiser of the market `news` has spent.
"""

import os
import time
from pathlib import Path

import faust
import msgspec

from stream_matcher.app import app, decide, markets

DECISIONS_FILE = Path(os.environ.get("DECISIONS_FILE", "decisions.jsonl"))


def append_to_file(decisions):
    """A sink. It gets each batch of decisions once Kafka has committed it."""
    with DECISIONS_FILE.open("ab") as file:
        file.write(msgspec.json.Encoder().encode_lines(decisions))


decide.add_sink(append_to_file)


class CommitTimer(faust.Sensor):
    """A sensor. It times the shards' transactions."""

    commits = 0
    slowest_s = 0.0

    def on_commit_initiated(self, consumer):
        return time.monotonic()

    def on_commit_completed(self, consumer, state):
        self.commits += 1
        self.slowest_s = max(self.slowest_s, time.monotonic() - state)


timer = CommitTimer()
app.sensors.add(timer)


@app.page("/commits/")
async def commits(view, request):
    return view.json({"commits": timer.commits, "slowest_s": timer.slowest_s})


@app.page("/spend/{market}/")
async def spend(view, request, market):
    """A page that reads the table. Each worker has the markets of its own shards."""
    if market not in markets:
        return view.json({"error": "this worker has no such market"}, status=404)
    summary = markets[market]
    return view.json({"period": summary.period, "value": summary.value, "spent": summary.spent})
