"""A proxy on loopback, in front of a server of the test's own, that spoils requests at random."""

import http.client
import random
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

FAULTS = ("refused", "request lost", "answer lost", "failed after storing", "delayed")


class Handler(BaseHTTPRequestHandler):
    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.choose(self.path)
        self.server.seen[fault] += 1
        if fault == "refused":
            return self.answer(503, b"Try later")
        if fault == "request lost":
            return None
        if fault == "delayed":
            self.server.delaying.add(self)
            time.sleep(self.server.delay)
        connection = http.client.HTTPConnection("127.0.0.1", self.server.target_port)
        connection.request(self.command, self.path, body, dict(self.headers))
        response = connection.getresponse()
        content = response.read()
        connection.close()
        self.server.delaying.discard(self)
        if fault == "failed after storing":
            return self.answer(502, b"Bad gateway")
        return None if fault == "answer lost" else self.answer(response.status, content)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = handle_any

    def answer(self, status, content):
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


def at_random(share, seed):
    rng = random.Random(seed)
    return lambda path: rng.choice(FAULTS) if rng.random() < share else None


@contextmanager
def proxy_for(target_port, choose, delay=1.5):
    """`choose(path)` names each request's fault, or gives None. The proxy counts them in `seen`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.target_port, proxy.choose, proxy.delay, proxy.seen = target_port, choose, delay, Counter()
        proxy.delaying = set()
        proxy.uri = f"http://127.0.0.1:{proxy.server_port}"
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
