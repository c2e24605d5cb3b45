"""What a planner job leaves in Kafka. The samples are never rewritten."""

from pathlib import Path

import msgspec
import pytest

from stream_matcher import Market
from stream_matcher.service.formats import wire
from stream_matcher.service.formats.job_notes import Ending, JobNote, decode_job_note
from stream_matcher.service.planner.watching import digest_terms

V3 = Path(__file__).parent / "v3"
PUBLICATION = wire.Publication("news", "new", "0123456789ab", 9, 1, 2000, 20, 22, wire.FROM_JOB)


def test_a_stored_note_still_names_its_sheet():
    rows = [{"advertiser": "acme", "country": "US", "cpm": 10, "budget": 5}]
    terms = digest_terms(Market.from_rows(rows, period="1d", attributes=["country"]))
    stored = (V3 / "job-note.json").read_bytes()
    assert decode_job_note(stored) == JobNote(terms, {"campaigns.csv": Ending(42, 1, 7, True)}, 5)
    with pytest.raises(wire.NewerFormat):
        decode_job_note(stored.replace(b'"format":1', b'"format":2'))


def test_a_stored_switch_of_a_job_has_the_version_that_every_worker_reads():
    stored = bytes.fromhex((V3 / "job-switch.hex").read_text())
    assert stored[0] == 1
    assert wire.decode_routed(stored) == wire.Switch(PUBLICATION, replaces="old")


def test_a_job_does_not_overtake_a_person_who_began_to_publish_first():
    earlier = wire.Switch(wire.Publication("news", "theirs", "ba9876543210", 9, 1, 1000, 10, 12))
    assert not earlier.is_overtaken(PUBLICATION)
    assert earlier.is_overtaken(msgspec.structs.replace(PUBLICATION, origin=wire.FROM_SHEET))
