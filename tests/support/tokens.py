"""An OAuth token endpoint for the client credentials grant. Its tokens are unsigned JWTs."""

import base64
import json
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qsl, unquote_plus

from tests.support.web import serving

CLIENT_ID = "oauth-client"


class _Endpoint(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        server.forms.append(form)
        if server.is_down:
            self._answer(503, {})
        elif server.answer:
            self._answer(*server.answer)
        elif list(map(unquote_plus, login.split(":"))) != [CLIENT_ID, server.secret]:
            self._answer(401, {"error": "invalid_client"})
        else:
            assert form["grant_type"] == "client_credentials"
            now = time.time()
            claims = {"sub": CLIENT_ID, "iat": now - 1000, "exp": now + server.life}
            server.tokens.append(f"{_encode({'alg': 'none'})}.{_encode(claims)}.")
            life = {"expires_in": server.life} if server.states_life else {}
            self._answer(200, {"access_token": server.tokens[-1], "token_type": "Bearer"} | life)

    def _answer(self, status, body):
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


def _encode(part):
    return base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=")


@contextmanager
def token_endpoint():
    with serving(_Endpoint) as server:
        server.secret, server.life, server.states_life = "s3cret:+/ %x", 3600, True
        server.is_down, server.answer, server.forms, server.tokens = False, None, [], []
        yield server
