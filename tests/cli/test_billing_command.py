"""`billing` refuses bad dates before it looks for a broker."""

import pytest

from stream_matcher.service.client import billing


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--from", "2026-02-30"], "'2026-02-30' is not a date"),
        (["--to", "03/04/2026"], "'03/04/2026' is not a date"),
        (["--to", "2026-W10-1"], "is not a date"),
        (["--from", ""], "is not a date"),
        (["--from", "2026-03-02", "--to", "2026-03-01"], "is before --from"),
    ],
)
def test_a_bad_date_is_refused(run_main, monkeypatch, options, cause):
    monkeypatch.setattr(billing, "read_bill", lambda *_: pytest.fail("it went on"))
    result = run_main("billing", "--market", "shop", "--broker", "localhost:9092", *options)
    assert (result.returncode, cause in result.stderr) == (2, True)
