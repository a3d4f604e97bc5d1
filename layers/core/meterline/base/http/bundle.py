"""Joining JavaScript modules into one, in which each keeps a scope of its own.

It knows two forms, each at the start of a line: `import { a, b } from "./file.js";`, and `export` before
`const`, `class` or a function. Any other form, and a circle of imports, is an error and not a wrong script.
"""

import posixpath
import re
from collections.abc import Callable
from graphlib import TopologicalSorter

_IMPORT = re.compile(r'^import (\{[\w\s,]*\}) from "(\.\.?/[\w./-]+)";', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:const|class|function|async function) (\w+))", re.MULTILINE)
_UNKNOWN = re.compile(r"^(?:import|export)\b|^const \{[^}]*\sas\s", re.MULTILINE)


def bundle(entry: str, read: Callable[[str], str]) -> str:
    """The module `entry`, after all that it imports."""
    sources: dict[str, str] = {}
    imports: dict[str, list[str]] = {}
    wanted = [entry]
    while wanted:
        name = wanted.pop()
        if name not in sources:
            sources[name] = read(name)
            imports[name] = [_beside(name, file) for _, file in _IMPORT.findall(sources[name])]
            wanted += imports[name]
    scopes = [_scoped(name, sources[name]) for name in TopologicalSorter(imports).static_order()]
    return "\n".join(["const $modules = {};", *scopes])


def _beside(name: str, file: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(name), file))


def _scoped(name: str, source: str) -> str:
    exported = ", ".join(each for _, each in _EXPORT.findall(source))
    body = _IMPORT.sub(lambda found: f'const {found[1]} = $modules["{_beside(name, found[2])}"];', source)
    body = _EXPORT.sub(r"\1", body)
    if _UNKNOWN.search(body):
        raise ValueError(f"{name} has an import or export of a form that cannot be bundled")
    return f'{{\n{body}\n$modules["{name}"] = {{ {exported} }};\n}}'
