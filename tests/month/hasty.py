"""`stream-matcher` with a tenth of its effort for learning prices, and of its wait after an edit.

The command itself takes about ten minutes for the month's thirty plans.
"""

import runpy

from stream_matcher.planning.policies import price
from stream_matcher.service.planner import watching

if __name__ == "__main__":
    price._EDGE_LOOKS //= 10
    watching.SETTLE_S /= 10
    runpy.run_module("stream_matcher", run_name="__main__")
