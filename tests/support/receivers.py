"""An SMTP and an HTTP server on loopback, which keep what they are sent."""

import email
import email.policy
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from aiosmtpd.controller import Controller

from tests.support.processes import free_port


@contextmanager
def smtp_server():
    inbox = SimpleNamespace(messages=[], recipients=[])

    class Handler:
        async def handle_DATA(self, server, session, envelope):
            inbox.recipients += envelope.rcpt_tos
            message = email.message_from_bytes(envelope.content, policy=email.policy.default)
            inbox.messages.append(message)
            return "250 OK"

    server = Controller(Handler(), "127.0.0.1", free_port(), server_hostname="mx.example.test")
    server.start()
    inbox.url = f"mailto://127.0.0.1:{server.port}?from=dnsbl@example.test&to=alice@example.test"
    try:
        yield inbox
    finally:
        server.stop()


@contextmanager
def http_server():
    """It answers with `status`, once `is_open` is set. `accepted` is the JSON that got a 200."""
    hook = SimpleNamespace(accepted=[], attempts=0, status=200, is_open=threading.Event())
    hook.is_open.set()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = hook.status
            hook.attempts += 1
            hook.is_open.wait(60)
            if status == 200:
                hook.accepted.append(sent)
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        hook.address = f"127.0.0.1:{server.server_port}"
        hook.url = f"json://{hook.address}/"
        try:
            yield hook
        finally:
            hook.is_open.set()
            server.shutdown()
