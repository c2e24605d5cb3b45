"""Imported by the process that workers are forked from, to do once what each would at its start."""

import stream_matcher.service.worker.worker  # noqa: F401
from stream_matcher.numerics import ahead
from stream_matcher.service.worker.warm_up import JOBS

for job in JOBS:
    ahead.run(job)
