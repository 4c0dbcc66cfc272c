"""A loopback receiver, and short ways to drive the outbox."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from django.db import connection

from accounts.access import SERVICE
from settlement.events.destinations import add_channel, add_webhook
from settlement.events.feed import number_events
from settlement.events.outbox import emit
from settlement.events.routes import route_events
from settlement.events.sender import send_due


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append(
            SimpleNamespace(path=self.path, headers=dict(self.headers), body=body),
        )
        with suppress(OSError):
            self.server.answer(self)

    def reply(self, status, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.origin = f"http://127.0.0.1:{self.server_port}"
        self.url = f"{self.origin}/hook/s3cret-path"
        self.requests, self.status, self.stopping = [], 200, threading.Event()
        self.answer = lambda handler: handler.reply(self.status)

    @property
    def bodies(self):
        return [json.loads(request.body) for request in self.requests]


@contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield server
    finally:
        server.stopping.set()
        server.shutdown()
        server.server_close()


def webhook_to(receiver, **given):
    return add_webhook(actor=SERVICE, name="books", url=receiver.url, allow_internal=True, **given)


def slack_to(receiver, **given):
    return add_channel(
        actor=SERVICE,
        kind="slack",
        name="desk",
        url=receiver.url,
        allow_internal=True,
        **given,
    )


def happen(account, type="leg.settled", summary="It happened.", subject="batch:B_1", **data):
    emit(account, type, summary, subject=subject, **data)


def deliver():
    number_events()
    route_events()
    send_due()


@contextmanager
def elsewhere(work):
    """Run `work(pause)` on another connection. The block runs while it is paused."""
    paused, go, failures = threading.Event(), threading.Event(), []

    def pause():
        paused.set()
        go.wait(30)

    def run():
        try:
            work(pause)
        except Exception as error:
            failures.append(error)
            paused.set()
        finally:
            connection.close()

    thread = threading.Thread(target=run)
    thread.start()
    paused.wait(30)
    try:
        yield
    finally:
        go.set()
        thread.join()
    assert failures == []
