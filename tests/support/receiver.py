"""A webhook receiver on loopback."""

from tests.support.loopback import Loopback, QuietHandler


class Receiver(Loopback):
    def __init__(self, respond=lambda handler: handler.reply(200), tls=None):
        self.requests = requests = []

        class Handler(QuietHandler):
            def do_POST(self):
                requests.append((dict(self.headers), self.rfile.read(int(self.headers["Content-Length"]))))
                respond(self)

            def reply(self, status, body=b"", **headers):
                self.send_response(status)
                for name, value in {"Content-Length": len(body), **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        super().__init__(Handler, tls)
        self.url = f"http://127.0.0.1:{self.port}/hook"

    def handle_error(self, *_):
        pass
