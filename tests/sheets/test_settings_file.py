import pytest

from stream_matcher.errors import InputError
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
    ("text", "message"),
    [
        ("\ndedupe = 600", 'line 2: dedupe: 600 is not a length of time such as .*"10m"'),
        ('dedupe = "0s"', "dedupe: '0s' is not a length"),
        ("dedupe_limit = 0", "dedupe_limit: 0 is not a whole number from 1 to"),
        ("dedupe_limit = 10_000_001", "dedupe_limit: 10000001 is not"),
        ("attributes = 3", "attributes: 3 is not a list"),
        ('dedup = "10m"', "line 1: 'dedup' is no setting. Did you mean dedupe?"),
        ('budget_period = "1d"', "Did you mean period?"),
        ('[market]\nperiod = "1d"', "under no heading"),
    ],
)
def test_a_setting_is_never_lost_to_a_slip(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_keys_of_other_tools_are_ignored(read, caplog):
    assert read('notes = "spring"\n[owner]\nname = "Ann"') == Settings()
    assert "line 1: the key 'notes' is ignored" in caplog.text
    assert "line 2: the key 'owner' is ignored" in caplog.text


def test_a_limit_with_no_window_is_named(read, caplog):
    read("dedupe_limit = 5")
    assert "does nothing" in caplog.text
