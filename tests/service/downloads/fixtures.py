"""A vendor's HTTP server on loopback."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

YAHOO = "Date,Close,Adj Close,Dividends,Stock Splits\n"


@contextmanager
def vendor(answer):
    """`answer(path)` gives a body, or a status, a body and headers. The server keeps what it is `asked`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            server.headers = self.headers
            given = answer(self.path)
            status, body, headers = given if isinstance(given, tuple) else (200, given, {})
            body = body if isinstance(body, bytes) else body.encode()
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def settings(*downloads):
    """tickdex.toml, with each download at 18:20 in Berlin unless it says otherwise."""
    usual = {"time": '"18:20"', "timezone": '"Europe/Berlin"', "rate": "1000"}
    return "".join(
        f"[[downloads]]\n{text}\n" + "".join(f"{k} = {v}\n" for k, v in usual.items() if f"{k} =" not in text)
        for text in downloads
    )
