"""Fetches schemas from a registry with Confluent's API, and remembers them."""

import base64
import math
import os
import time
from collections import OrderedDict
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
import msgspec

from stream_matcher.limits import (
    MAX_CACHED_ANSWERS,
    MAX_CACHED_BYTES,
    MAX_LOGIN_LENGTH,
    MAX_REFERENCES,
    MAX_SCHEMA_BYTES,
)
from stream_matcher.service.connection import REGISTRY_LOGIN_VARIABLE
from stream_matcher.service.formats.codecs import Schema, Unavailable

_UNKNOWN_FOR_S = 10  # a mirrored registry may learn of a schema late
_TIMEOUT_S = 10
_NOT_FOUND_CODES = range(40400, 40500)  # a bare 404 only says that the URL is not a registry's
_COMPILED = "format=serialized"  # a registry may refuse this for any encoding but Protobuf


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Answer(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Failure(msgspec.Struct):
    error_code: int = 0


class _Cached(NamedTuple):
    answer: _Answer | str  # or why there is none
    size_bytes: int
    expires_s: float


class SchemaRegistry:
    """Call `close` when done with it."""

    def __init__(self, url: str, login_file: Path | None) -> None:
        self._url = url.rstrip("/")
        self._login_file = login_file
        self._session: aiohttp.ClientSession | None = None
        self._cache: OrderedDict[str, _Cached] = OrderedDict()  # the least recently used first
        self._cached_bytes = 0

    async def schema(self, path: str) -> Schema:
        """The schema at a path such as `schemas/ids/7`, with all that it refers to.

        Raises `ValueError` if the registry has no such schema or it is past a limit, and
        `Unavailable` if the registry does not say.
        """
        texts: dict[str, str] = {}
        seen: set[str] = set()

        async def add_references(answer: _Answer) -> None:
            for reference in answer.references or ():
                if reference.name in seen:
                    continue
                seen.add(reference.name)
                size_bytes = len(root.schema) + sum(map(len, texts.values()))
                if len(seen) > MAX_REFERENCES or size_bytes > MAX_SCHEMA_BYTES:
                    raise ValueError(
                        f"its schema refers to over {MAX_REFERENCES} others, "
                        f"or to over {MAX_SCHEMA_BYTES} bytes"
                    )
                subject = quote(reference.subject, safe="")
                # A schema that is in use may refer to one that was deleted since.
                place = f"subjects/{subject}/versions/{reference.version}?deleted=true"
                inner = await self._answer(f"{place}&{_COMPILED}" if is_protobuf else place)
                await add_references(inner)
                texts[reference.name] = inner.schema

        root = await self._answer(path)
        is_protobuf = root.schema_type == "PROTOBUF"
        if is_protobuf and ";" in root.schema:  # as source text, which would take a compiler
            root = await self._answer(f"{path}?{_COMPILED}")
        await add_references(root)
        return Schema(root.schema_type or "AVRO", root.schema, tuple(texts.items()))

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def _answer(self, path: str) -> _Answer:
        cached = self._cache.get(path)
        if cached is None or cached.expires_s < time.monotonic():
            cached = await self._fetch(path)
            self._remember(path, cached)
        self._cache.move_to_end(path)
        if isinstance(cached.answer, str):
            raise ValueError(cached.answer)
        return cached.answer

    def _remember(self, path: str, cached: _Cached) -> None:
        if former := self._cache.pop(path, None):
            self._cached_bytes -= former.size_bytes
        self._cached_bytes += cached.size_bytes
        while self._cache and (
            len(self._cache) >= MAX_CACHED_ANSWERS or self._cached_bytes > MAX_CACHED_BYTES
        ):
            self._cached_bytes -= self._cache.popitem(last=False)[1].size_bytes
        self._cache[path] = cached

    async def _fetch(self, path: str) -> _Cached:
        status, body = await self._get(path)
        if status in (401, 403):
            raise self._unavailable(
                f"it refuses the login (HTTP {status}). Check {REGISTRY_LOGIN_VARIABLE} or "
                "--schema-registry-login-file"
            )
        if status == 200 and len(body) > MAX_SCHEMA_BYTES:
            return _Cached(f"its schema has over {MAX_SCHEMA_BYTES} bytes", 0, math.inf)
        try:
            if status == 200:
                return _Cached(msgspec.json.decode(body, type=_Answer), len(body), math.inf)
            if msgspec.json.decode(body, type=_Failure).error_code in _NOT_FOUND_CODES:
                cause = f"unknown schema: the registry has nothing at /{path}"
                return _Cached(cause, len(path), time.monotonic() + _UNKNOWN_FOR_S)
        except (ValueError, RecursionError):
            pass
        raise self._unavailable(f"it answers /{path} with HTTP {status} and no schema")

    async def _get(self, path: str) -> tuple[int, bytes]:
        if self._session is None:
            self._session = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=_TIMEOUT_S))
        try:
            async with self._session.get(
                f"{self._url}/{path}",
                headers=self._authorization(),
                allow_redirects=False,  # the login is for this address alone
            ) as response:
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > MAX_SCHEMA_BYTES:
                        break
                return response.status, bytes(body)
        except TimeoutError:
            raise self._unavailable(f"it gives no answer within {_TIMEOUT_S} s") from None
        except (aiohttp.ClientError, OSError) as error:
            raise self._unavailable(f"it cannot be reached ({error})") from None

    def _authorization(self) -> dict[str, str]:
        """Read for each request, so that a login can be replaced while the worker runs."""
        login = os.environ.get(REGISTRY_LOGIN_VARIABLE, "")
        if self._login_file is not None:
            try:
                with self._login_file.open(encoding="utf-8-sig", errors="surrogateescape") as file:
                    login = file.read(MAX_LOGIN_LENGTH + 1)
            except OSError as error:
                raise self._unavailable(f"{self._login_file}: {error.strerror}") from None
        if len(login) > MAX_LOGIN_LENGTH or not (login := login.strip()).isprintable():
            raise self._unavailable("its login must be one line of text: USER:PASSWORD, or a token")
        if ":" in login:
            return {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
        return {"Authorization": f"Bearer {login}"} if login else {}

    def _unavailable(self, cause: str) -> Unavailable:
        return Unavailable(f"the schema registry at {self._url}: {cause}")
