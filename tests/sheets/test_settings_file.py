import pytest

from stream_matcher.market.model import Settings
from stream_matcher.sheets.settings_file import format_settings, read_settings


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "market.toml").write_text(text)
        return read_settings(tmp_path / "market.toml", encoding=None)[1]

    return read


def test_dedupe_is_read_and_written_back(read, caplog):
    settings = read('dedupe = "10 min"\ndedupe_limit = 5_000_000\n')
    assert settings == Settings(dedupe_ms=600_000, dedupe_limit=5_000_000)
    assert read(format_settings(None, settings)) == settings
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("\ndedupe = true", "line 2: dedupe is ignored: True is not a length of time"),
        ('dedupe = "0s"', "dedupe is ignored"),
        ("dedupe_limit = 0", "dedupe_limit is ignored: 0 is not a whole number from 1 to"),
        ("dedupe_limit = 10_000_001", "dedupe_limit is ignored"),
        ('dedup = "10m"', "Did you mean dedupe?"),
    ],
)
def test_a_file_that_the_first_release_planned_still_plans(read, caplog, text, warning):
    assert read(text) == Settings()
    assert warning in caplog.text


def test_a_limit_with_no_window_is_named(read, caplog):
    read("dedupe_limit = 5")
    assert "does nothing" in caplog.text
