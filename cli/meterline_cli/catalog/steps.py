"""The one request that gives a thing the form that the file asks for.

Each is a single transaction on the server, so an apply that is cut leaves every thing as it was or as asked.
"""

import re
import secrets
from dataclasses import dataclass
from typing import Any

from meterline.base.errors import Problem
from meterline.base.values import exact_json
from meterline_cli.catalog.entries import Entry
from meterline_cli.catalog.forms import Form, same
from meterline_cli.catalog.things import Thing
from meterline_cli.remote import Failed, Remote, segment


@dataclass(frozen=True)
class Step:
    entry: Entry
    body: Form
    creates: bool

    @classmethod
    def towards(cls, entry: Entry, present: Thing | None) -> "Step":
        if not present:
            return cls(entry, entry.form, creates=True)
        changes = {
            name: entry.form.get(name, field.default)
            for name, field in entry.kind.model.model_fields.items()
            if not same(entry.form.get(name), present.form.get(name))
        }
        return cls(entry, entry.kind.body(changes, present.shown), creates=False)

    def take(self, remote: Remote) -> Any:
        """With a key, so that a request which is sent again after a lost reply gets the first one's."""
        path, body, key = self.entry.kind.path, exact_json.dumps(self.body).encode(), secrets.token_hex(16)
        if self.creates:
            return remote.post(path, body, idempotency_key=key)
        return remote.put(f"{path}/{segment(self.entry.code)}", body, idempotency_key=key)

    def problems(self, refusal: Failed) -> list[Problem]:
        """A conflict has no path, but its message names the field."""
        if refusal.errors:
            return [self._placed(Problem(each["path"], each["message"])) for each in refusal.errors]
        words = re.findall(r"\w+", str(refusal))
        path = next((name for name in self.body if name.removesuffix("_id") in words), "")
        return [Problem(path, str(refusal).removeprefix(f"{path}: "))]

    def _placed(self, problem: Problem) -> Problem:
        """A list in the body may go on with archived members, which the file does not have."""
        name, index, *_ = [*problem.path.split("."), ""]
        sent, listed = self.body.get(name), self.entry.form.get(name, [])
        unlisted = sent[len(listed) :] if isinstance(sent, list) else []
        if unlisted and not (index.isdecimal() and int(index) < len(listed)):
            archived = ", ".join(each["id"] for each in unlisted[:3])
            fix = f"That counts those that are archived, such as {archived}, which only the API deletes"
            return Problem(name, f"{problem.message}. {fix}")
        return problem
