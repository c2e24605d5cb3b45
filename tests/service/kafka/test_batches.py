"""Batches as brokers hand them over, sound or not."""

import gzip
import random
import struct
import subprocess
import sys

import cramjam
import pytest
from aiokafka import codec
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from aiokafka.record.util import calc_crc32c, encode_varint

from stream_matcher.limits import MAX_UNPACKED_BYTES
from stream_matcher.service.kafka import batches
from stream_matcher.service.kafka.batches import CODECS
from stream_matcher.service.kafka.cluster import Partition
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.reader import Fetched, read_batches

PACKERS = {
    "none": (CODECS["none"], bytes),
    "gzip": (CODECS["gzip"], lambda data: gzip.compress(data, 1)),
    "snappy from Java": (CODECS["snappy"], codec.snappy_encode),
    "snappy from librdkafka": (CODECS["snappy"], cramjam.snappy.compress_raw),
    "lz4": (CODECS["lz4"], lambda data: codec.lz4_encode(data, 1)),
    "zstd": (CODECS["zstd"], codec.zstd_encode),
}
COMPRESSED = sorted(PACKERS.keys() - {"none"})
LOG_APPEND_TIME, TRANSACTIONAL_CONTROL = 0x08, 0x30


def varint(number):
    encoded = bytearray()
    encode_varint(number, encoded.append)
    return bytes(encoded)


def field(data):
    return varint(-1) if data is None else varint(len(data)) + data


def record(delta, value, key=None, header=(b"", None), headers=0):
    """Its offset and its timestamp are `delta` past the batch's."""
    body = b"\0" + varint(delta) * 2 + field(key) + field(value) + varint(headers)
    return field(body + b"".join(map(field, header)) * headers)


def frame(offset, payload, count, attributes=0, span=None):
    last_delta = (span or count) - 1
    body = struct.pack(">hiqqqhii", attributes, last_delta, 1000, 5000, -1, -1, -1, count) + payload
    return struct.pack(">qiibI", offset, len(body) + 9, 0, 2, calc_crc32c(body)) + body


def batch(offset, records, packer="none", attributes=0, span=None):
    code, pack = PACKERS[packer]
    return frame(offset, bytes(pack(b"".join(records))), len(records), attributes | code, span)


def read(data, position=0):
    fetched = Fetched(Partition("impressions", 0), position, end_offset=position)
    read_batches(fetched, data, aborted=[], max_bytes=1 << 20, with_headers=True, is_hot=True)
    fetched.offsets, fetched.timestamps_ms = list(fetched.offsets), list(fetched.timestamps_ms)
    return fetched


def assert_rejected(data, last_offset, cause):
    fetched = read(batch(0, [record(0, b"before")]) + data)
    assert (fetched.offsets, fetched.values) == ([0, 1], [b"before", b""])
    assert fetched.rejected[1].startswith(f"offsets 1 to {last_offset} were not read")
    assert cause in fetched.rejected[1]
    assert fetched.next_offset == last_offset + 1


@pytest.mark.parametrize("packer", COMPRESSED)
def test_a_batch_is_unpacked_up_to_the_limit_and_no_further(packer):
    value = bytes(MAX_UNPACKED_BYTES - 100)
    fetched = read(batch(0, [record(0, value)], packer))
    assert fetched.values == [value] and not fetched.rejected
    assert_rejected(batch(1, [record(0, value), record(1, bytes(100))], packer), 2, "64 MiB")


@pytest.mark.parametrize("attributes", [0, LOG_APPEND_TIME])
@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("is_large", [False, True])
def test_records_come_out_whole_from_the_position_on(packer, attributes, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(batches, "MAX_HEADERS", 2)
    records = [record(0, b"read"), record(2, None, b"key"), record(300, b"", None, (b"h", b"v"), 2)]
    data = batch(10, records, packer, attributes, span=400)  # compaction leaves such gaps
    fetched = read(data + data[:-1], position=11)
    assert (fetched.offsets, fetched.next_offset) == ([12, 310], 410)
    assert fetched.timestamps_ms == ([5000, 5000] if attributes else [1002, 1300])
    assert (fetched.keys, fetched.values) == ([b"key", None], [None, b""])
    assert fetched.headers == [[], [("h", b"v")] * 2]


@pytest.mark.parametrize("packer", COMPRESSED)
def test_a_batch_that_cannot_be_unpacked_is_rejected(packer):
    code, pack = PACKERS[packer]
    assert_rejected(frame(1, bytes(pack(record(0, b"x" * 50)))[:-5], 3, code), 3, "cannot be")


def test_other_unreadable_batches_are_rejected():
    one = record(0, b"x")
    assert_rejected(frame(1, one, 1, attributes=7), 1, "unknown compression codec 7")
    assert_rejected(frame(1, one, 2), 2, "damaged record")
    assert_rejected(frame(1, one, 2**31 - 1), 2**31 - 1, "2,147,483,647 records")
    many_headers = record(0, b"x", headers=batches.MAX_HEADERS + 1)
    assert_rejected(batch(1, [many_headers], "zstd"), 1, "headers")
    old = LegacyRecordBatchBuilder(magic=1, compression_type=0, batch_size=1000)
    old.append(1, 1000, None, b"x")
    assert_rejected(bytes(old.build()), 1, "before Kafka 0.11")


def test_a_header_name_that_is_not_utf8_costs_no_record():
    fetched = read(batch(0, [record(0, b"a", header=(b"\xff", b"v"), headers=1), record(1, b"b")]))
    assert (fetched.values, fetched.rejected) == ([b"a", b"b"], {})


@pytest.mark.parametrize("packer", PACKERS)
def test_damage_under_a_good_checksum_never_stops_a_partition(packer):
    rng, (code, pack) = random.Random(1), PACKERS[packer]
    sound = b"".join(record(n, b"value", b"key", (b"h", b"v"), 1) for n in range(3))
    for _ in range(500):
        payload = bytearray(pack(sound))
        payload[rng.randrange(len(payload))] = rng.randrange(256)
        assert read(frame(0, bytes(payload), 3, code)).next_offset == 3


def test_a_bad_checksum_is_a_failure_and_skips_nothing():
    with pytest.raises(KafkaFailure, match="corrupt batch at 0"):
        read(batch(0, [record(0, b"value")]).replace(b"value", b"other"))


def test_an_empty_control_batch_is_skipped():
    """Compaction leaves these after a day, and aiokafka's consumer raises on them."""
    fetched = read(frame(41, b"", 0, TRANSACTIONAL_CONTROL, span=1), position=40)
    assert (fetched.values, fetched.next_offset) == ([], 42)


@pytest.mark.slow
def test_a_batch_of_gigabytes_takes_no_more_memory_than_the_limit():
    script = """
import sys, psutil
from stream_matcher.service.kafka.batches import unpack
data, process = sys.stdin.buffer.read(), psutil.Process()
allowed = process.memory_info().vms + (256 << 20)
process.rlimit(psutil.RLIMIT_AS, (allowed, allowed))
unpack(4, memoryview(data))
"""
    four_gigabytes = codec.zstd_encode(bytes(4 << 20)) * 1024
    ran = subprocess.run([sys.executable, "-c", script], input=four_gigabytes, capture_output=True)
    assert b"ValueError: unpacks to more than the limit" in ran.stderr
