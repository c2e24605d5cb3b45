"""Avro, through fastavro."""

import json
import os
from io import BytesIO
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from stream_matcher.limits import MAX_DEPTH, MAX_SCHEMA_FIELDS
from stream_matcher.service.formats.codecs import (
    TOO_DEEP,
    Decoder,
    Paths,
    Schema,
    paths_below,
    paths_below_any,
)

_END = "end of the payload"
_END_MARK = os.urandom(12)
# The mapping reads these from their plain values, which is faster.
_LEFT_PLAIN = ("timestamp-millis", "timestamp-micros", "timestamp-nanos")


class _Refused(ValueError):
    pass


def _refuse(_: None, schema: Any, __: Any) -> None:
    raise _Refused(schema["cause"])


LOGICAL_READERS["null-stream-matcher-refusal"] = _refuse


def _refusal(cause: str) -> dict[str, str]:
    """A type that fails as soon as a record has a value of it."""
    return {"type": "null", "logicalType": "stream-matcher-refusal", "cause": cause}


def decoder(schema: Schema, paths: Paths) -> Decoder:
    """Reads all payloads as one array, which saves a third of the time.

    A bad payload could run on into the next. So each is followed by a mark that no producer knows,
    and every mark must be found in its place.
    """
    try:
        batch_schema, is_wrapped = _batch_schema(schema, paths)
    except Exception as error:  # fastavro lets any kind through
        raise ValueError(f"its Avro schema cannot be used: {error}") from None

    def decode(payloads: list[bytes]) -> list[Any]:
        data = BytesIO()
        fastavro.schemaless_writer(data, "long", len(payloads))
        data.writelines([_END_MARK.join(payloads), _END_MARK, b"\0"])
        data.seek(0)
        try:
            batch: Any = fastavro.schemaless_reader(
                data, batch_schema, handle_unicode_errors="surrogateescape"
            )
            records = batch["payloads"]
        except _Refused:
            raise
        except Exception:
            records = []
        if [record[_END] for record in records] != [_END_MARK] * len(payloads):
            raise ValueError("the record does not fit its Avro schema")
        return [record[""] for record in records] if is_wrapped else records

    return decode


def _batch_schema(schema: Schema, paths: Paths) -> tuple[Any, bool]:
    """Also says whether a payload's value stands in a field of its own, since it is no record."""
    named: dict[str, Any] = {}
    for _, text in schema.references:
        fastavro.parse_schema(json.loads(text), named)
    root = fastavro.parse_schema(json.loads(schema.text), named)
    bounded: Any = _Bounder(named).bound(root, paths, depth=0) or "null"
    is_wrapped = not isinstance(bounded, dict) or bounded["type"] != "record"
    fields: Any = [{"name": "", "type": bounded}] if is_wrapped else bounded["fields"]
    end = {"name": _END, "type": {"type": "fixed", "name": "End", "size": len(_END_MARK)}}
    payload = {"type": "record", "name": "Payload", "fields": [*fields, end]}
    # fastavro parses a schema again for each call, unless it is a record that it has parsed.
    payloads = {"name": "payloads", "type": {"type": "array", "items": payload}}
    batch = {"type": "record", "name": "Batch", "fields": [payloads]}
    return fastavro.parse_schema(batch), is_wrapped


class _Bounder:
    """Rewrites a schema so that reading takes time and memory in proportion to the bytes.

    fastavro trusts a record. It would follow a recursive type until the stack overflows, and build
    an array of a billion nulls from five bytes. Here recursion is unrolled to a fixed depth, and
    what takes no bytes is left out.
    """

    def __init__(self, named: dict[str, Any]) -> None:
        self._named = named
        self._copies: dict[tuple[str, Paths, int], str | None] = {}
        self._fields = 0

    def bound(self, kind: Any, paths: Paths, depth: int, is_wanted: bool = False) -> Any:
        """The type to read in place of `kind`, or None if it takes no bytes."""
        if isinstance(kind, list):
            return [self.bound(branch, paths, depth, is_wanted) or "null" for branch in kind]
        if isinstance(kind, str):
            if kind not in self._named:
                return None if kind == "null" else kind
            kind = self._named[kind]
        if kind["type"] in ("array", "map", "record", "error") and depth >= MAX_DEPTH:
            return _refusal(TOO_DEEP)
        if kind["type"] in ("array", "map"):
            return self._collection(kind, paths, depth)
        if kind.get("logicalType") in _LEFT_PLAIN or not (is_wanted or depth == 0):
            kind = {key: value for key, value in kind.items() if key != "logicalType"}
        if "name" in kind and kind["type"] in ("record", "error", "enum", "fixed"):
            return self._copy(kind, paths, depth)
        return kind if "logicalType" in kind else self.bound(kind["type"], paths, depth)

    def _collection(self, kind: Any, paths: Paths, depth: int) -> Any:
        part = "items" if kind["type"] == "array" else "values"
        inner = self.bound(kind[part], paths_below_any(paths), depth + 1, is_wanted=bool(paths))
        if inner is None and part == "items":
            inner = _refusal("an Avro array holds items that take no bytes")
        return {"type": kind["type"], part: inner or "null"}

    def _copy(self, kind: Any, paths: Paths, depth: int) -> Any:
        """A named type is defined where it first stands, and goes by its name from then on."""
        key = kind["name"] + kind.get("logicalType", ""), paths, depth
        if key in self._copies:
            return self._copies[key]
        name = self._copies[key] = f"Copy{len(self._copies)}"
        copy = {part: value for part, value in kind.items() if not part.startswith("__")}
        if "fields" in kind:
            copy = {"type": "record", "fields": self._record_fields(kind, paths, depth)}
        if copy.get("fields") == [] or copy.get("size", 1) <= 0:
            self._copies[key] = None
            return None
        return copy | {"name": name}

    def _record_fields(self, record: Any, paths: Paths, depth: int) -> list[dict[str, Any]]:
        self._fields += len(record["fields"])
        if self._fields > MAX_SCHEMA_FIELDS:
            raise ValueError(f"it has over {MAX_SCHEMA_FIELDS:,} fields")
        fields = []
        for field in record["fields"]:
            name = field["name"]
            if kind := self.bound(
                field["type"], paths_below(paths, name), depth + 1, name in paths
            ):
                fields.append({"name": name, "type": kind})
        return fields
