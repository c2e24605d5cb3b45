"""An OAuth server on loopback, with the client credentials grant of RFC 6749."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

from stream_matcher.local import free_port
from tests.service.managed.cluster import TRUSTED

CLIENT_ID, SECRET = "the:matcher", "s3cret+/%é"


def unsigned_jwt(life_s, **claims):
    parts = {"alg": "none"}, {"sub": TRUSTED, "exp": time.time() + life_s} | claims
    encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts)
    return "".join(f"{text.rstrip('=')}." for text in encoded)


class TokenServer:
    """`start` works again after `stop`, on the same port."""

    def __init__(self, life_s=3600, tls=None):
        self.life_s = life_s
        self.issued = []
        self.forms = []
        self.answer = None  # a status and a body, to give in place of a token
        self._port, self._tls, self._server = free_port(), tls, None
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._port}/token"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
        self._server.respond = self._respond
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def _respond(self, login, form):
        self.forms.append(form)
        if self.answer:
            return self.answer
        if login != [CLIENT_ID, SECRET] or form["grant_type"] != ["client_credentials"]:
            return 401, {"error": "invalid_client", "error_description": f"not {login}"}
        self.issued.append(unsigned_jwt(self.life_s))
        return 200, {"access_token": self.issued[-1], "expires_in": self.life_s}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        status, body = self.server.respond(list(map(unquote_plus, login.split(":", 1))), form)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Location", self.path)  # for an answer that redirects
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
