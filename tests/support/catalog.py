"""Running `meterline catalog` in this process, against a stack that a test controls."""

import sys
from dataclasses import dataclass

import httpx

from meterline.base.auth import Scope
from meterline_cli import main
from meterline_cli.commands import catalog
from meterline_cli.remote import Remote
from tests.support.inprocess import Crash


@dataclass
class Ran:
    status: int
    out: str
    err: str


class Command:
    def __init__(self, harness, folder, monkeypatch, capsys, workspace="default"):
        self.harness, self.path, self.workspace = harness, folder / "prices.yaml", workspace
        self._monkeypatch, self._capsys = monkeypatch, capsys
        self.api = harness.client(workspace)
        self.requests = []
        """The methods and paths of the last run."""
        self.around = lambda send: send()
        """Stands between the command and the stack."""

    def run(self, *arguments, status=0, scope=Scope.ADMIN):
        key, self.requests = self.harness.key(self.workspace, [scope]), []
        transport = httpx.MockTransport(self._forward)
        self._monkeypatch.setattr(catalog, "Remote", lambda url: Remote(url, transport, key))
        self._monkeypatch.setattr(sys, "argv", ["meterline", "catalog", *map(str, arguments)])
        self._capsys.readouterr()
        try:
            main.main()
        except SystemExit as end:
            ran = Ran(end.code, *self._capsys.readouterr())
        assert ran.status == status, ran
        return ran

    def pull(self):
        return self.run("pull", scope=Scope.READ).out

    def diff(self, content, status):
        return self.run("diff", self._file(content), status=status, scope=Scope.READ)

    def apply(self, content, **options):
        return self.run("apply", self._file(content), **options)

    @property
    def writes(self):
        return [each for each in self.requests if each[0] != "GET"]

    def cut_at(self, number, arrives):
        """The command dies at that request, which the server may have carried out."""

        def around(send):
            if len(self.requests) <= number:
                return send()
            self.around = lambda send: send()
            if arrives:
                send()
            raise Crash

        self.around = around

    def _file(self, content):
        self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self.path

    def _forward(self, request):
        self.requests.append((request.method, request.url.path))
        return self.around(lambda: self.harness._handle(request))
