"""A small server with the part of Confluent's Schema Registry API that serializers and we use."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit


class RegistryServer:
    def __init__(self):
        self.schemas = []  # a schema's id is its place here, from 1
        self.versions = {}  # the ids of each subject
        self.reads = []  # the path and query of each GET that was answered
        self.authorization = None  # the header that a GET must have
        self.failure = None  # a status and a body for every GET, or "hang up"
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def register(self, subject, schema):
        """Returns what the registry knows of this version of the subject."""
        if schema not in self.schemas:
            self.schemas.append(schema)
        number, ids = self.schemas.index(schema) + 1, self.versions.setdefault(subject, [])
        if number not in ids:
            ids.append(number)
        place = {"subject": subject, "version": ids.index(number) + 1}
        return schema | place | {"id": number, "guid": str(uuid.UUID(int=number))}

    def frame(self, schema, **details):
        """Register an Avro schema, or another one's text. Returns how its records start."""
        text = schema if isinstance(schema, str) else json.dumps(schema)
        return b"\0" + self.register("any", {"schema": text} | details)["id"].to_bytes(4)

    def look_up(self, steps, query):
        match steps:
            case ["schemas", "ids", text]:
                number = int(text)
            case ["schemas", "guids", text]:
                number = uuid.UUID(text).int
            case ["subjects", subject, "versions", version]:
                number = dict(enumerate(self.versions.get(subject, []), 1)).get(int(version), 0)
            case _:
                return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        if not 0 < number <= len(self.schemas):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        schema = dict(self.schemas[number - 1])
        if schema.get("schemaType") == "AVRO":
            del schema["schemaType"]
        if schema.get("schemaType") == "PROTOBUF" and query.get("format") != ["serialized"]:
            schema["schema"] = 'syntax = "proto3";\n'
        return 200, schema


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry, url = self.server.registry, urlsplit(self.path)
        if registry.failure == "hang up":
            return
        if registry.failure:
            self._answer(*registry.failure)
        elif self.headers["Authorization"] != registry.authorization:
            self._answer(401, {"error_code": 401, "message": "Unauthorized"})
        else:
            registry.reads.append(self.path)
            self._answer(*registry.look_up(self._steps(), parse_qs(url.query)))

    def do_POST(self):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._answer(200, self.server.registry.register(self._steps()[1], schema))

    def log_message(self, *_):
        pass

    def _steps(self):
        return [unquote(step) for step in urlsplit(self.path).path.split("/")[1:]]

    def _answer(self, status, content):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
