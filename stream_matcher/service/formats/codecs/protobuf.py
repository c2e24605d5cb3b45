"""Protobuf, through Google's library. A payload starts with the place of its message's type."""

import base64
from functools import lru_cache
from importlib import import_module
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.message import DecodeError

from stream_matcher.limits import MAX_DEPTH
from stream_matcher.service.formats.codecs import (
    Decoder,
    Paths,
    Schema,
    paths_below,
    paths_below_any,
)

_WELL_KNOWN = "google/protobuf/"
_WELL_KNOWN_FILES = (
    "any api descriptor duration empty field_mask source_context struct timestamp type wrappers"
)
_TIMESTAMP = "google.protobuf.Timestamp"
_LONGEST_VARINT = 5


class _NoSuchMessage(Exception):
    pass


def decoder(schema: Schema, paths: Paths) -> Decoder:
    try:
        file = _build(schema)
    except (DecodeError, TypeError, KeyError, ValueError) as error:
        raise ValueError(f"its Protobuf schema cannot be used: {error}") from None

    @lru_cache(maxsize=64)
    def reader_at(indexes: tuple[int, ...]) -> tuple[Any, _MessageReader]:
        kind, kinds = None, file.message_types_by_name
        for index in indexes:
            if not 0 <= index < len(kinds):
                raise _NoSuchMessage
            kind = list(kinds.values())[index]
            kinds = kind.nested_types_by_name
        return message_factory.GetMessageClass(kind).FromString, _MessageReader(kind, paths)

    def decode_one(payload: bytes) -> Any:
        indexes, start = _read_indexes(payload)
        try:
            parse, reader = reader_at(indexes)
            return reader.fields(parse(payload[start:]))
        except _NoSuchMessage:
            raise ValueError(f"its Protobuf schema has no message at {list(indexes)}") from None
        except Exception:  # a schema may be odd in ways that show only now
            raise ValueError("the record does not fit its Protobuf schema") from None

    return lambda payloads: list(map(decode_one, payloads))


def _build(schema: Schema) -> Any:
    """The schema's file, in a pool of its own, since two versions of it have the same names."""
    files = {name: _parse_file(text) for name, text in schema.references}
    for stem in _WELL_KNOWN_FILES.split():  # registries leave these out
        own = import_module(f"google.protobuf.{stem}_pb2").DESCRIPTOR
        files[own.name] = descriptor_pb2.FileDescriptorProto.FromString(own.serialized_pb)
    pool = descriptor_pool.DescriptorPool()

    def add(name: str, file: Any) -> Any:
        for imported in file.dependency:
            if imported in files:
                add(imported, files.pop(imported))
        file.name = name  # a registry calls every file `default`
        return pool.AddSerializedFile(file.SerializeToString())

    return add("the record's own.proto", _parse_file(schema.text))


def _parse_file(text: str) -> Any:
    try:
        serialized = base64.b64decode(text, validate=True)
    except ValueError:
        raise ValueError("the registry gave it as text, and not as `format=serialized`") from None
    return descriptor_pb2.FileDescriptorProto.FromString(serialized)


def _read_indexes(payload: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages this is, level by level, and where the message starts."""
    count, position = _read_varint(payload, 0)
    if not 0 <= count <= MAX_DEPTH:
        raise ValueError("the record does not start with Protobuf's message indexes")
    indexes = []
    for _ in range(count):
        index, position = _read_varint(payload, position)
        indexes.append(index)
    return tuple(indexes or [0]), position


def _read_varint(payload: bytes, start: int) -> tuple[int, int]:
    zigzag = 0
    for count, byte in enumerate(payload[start : start + _LONGEST_VARINT]):
        zigzag |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return (zigzag >> 1) ^ -(zigzag & 1), start + count + 1
    raise ValueError("the record ends within Protobuf's message indexes")


class _MessageReader:
    """Copies the wanted fields out of messages of one type."""

    def __init__(self, kind: Any, paths: Paths) -> None:
        self._wanted = [
            (name, field, _ValueReader(field, paths_below(paths, name)))
            for field in kind.fields
            for name in {field.name, field.json_name}  # a JSON producer may share the topic
            if name in paths or paths_below(paths, name)
        ]

    def fields(self, message: Any) -> dict[str, Any]:
        return {
            name: reader.read(getattr(message, field.name))
            for name, field, reader in self._wanted
            if not field.has_presence or message.HasField(field.name)
        }


class _ValueReader:
    """Turns one field's value into what its JSON would hold."""

    def __init__(self, field: Any, paths: Paths) -> None:
        self._is_map = field.message_type and field.message_type.GetOptions().map_entry
        self._is_repeated = field.is_repeated
        self._field = field.message_type.fields_by_name["value"] if self._is_map else field
        self._paths = paths_below_any(paths) if self._is_repeated else paths
        self._inner: _MessageReader | None = None  # made when needed, since types can be recursive

    def read(self, value: Any) -> Any:
        if self._is_map:
            return {str(key): self._read_one(item) for key, item in value.items()}
        return list(map(self._read_one, value)) if self._is_repeated else self._read_one(value)

    def _read_one(self, value: Any) -> Any:
        kind, enum = self._field.message_type, self._field.enum_type
        if enum is not None:
            return enum.values_by_number[value].name if value in enum.values_by_number else value
        if kind is None:
            return None if value in ("", b"") else value  # which is how an unset text reads
        if kind.full_name == _TIMESTAMP and not self._paths:
            return value.seconds + value.nanos // 10**6 / 1000
        if kind.file.name == f"{_WELL_KNOWN}wrappers.proto" and not self._paths:
            return value.value
        if kind.file.name == f"{_WELL_KNOWN}struct.proto":
            return json_format.MessageToDict(value)
        if self._inner is None:
            self._inner = _MessageReader(kind, self._paths)
        return self._inner.fields(value)
