"""A web server on loopback that publishes one list, well or badly."""

import threading
import zlib
from http.server import BaseHTTPRequestHandler, HTTPServer


class Publisher(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/secret/list.txt?key=secret"
        self.statuses = []
        self.publish(b"")
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def publish(self, body, status=200, **headers):
        """A header of None is left out."""
        usual = {"Content-Length": len(body), "ETag": f'"{zlib.crc32(body)}"'}
        self.reply = status, usual | {k.replace("_", "-"): v for k, v in headers.items()}, body

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, headers, body = self.server.reply
        if status == 200 and self.headers.get("If-None-Match", "") == headers["ETag"]:
            status, body = 304, b""
        self.server.statuses.append(status)
        self.send_response(status)
        for name, value in headers.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
