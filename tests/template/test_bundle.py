import re
from graphlib import CycleError

import pytest

from meterline.base.http.bundle import bundle
from meterline_cli.local.template import ROOT


def test_a_module_comes_once_and_before_those_that_import_it():
    files = {
        "main.js": 'import { a } from "./a.js";\nimport { b } from "./b.js";\nshow(a, b);',
        "a.js": 'import { b } from "./b.js";\nexport const a = b;',
        "b.js": "export async function b() {}",
    }
    script = bundle("main.js", files.get)
    assert script.count("function b") == 1
    assert script.index("function b") < script.index("const a = b") < script.index("show(a, b)")


def test_an_import_is_found_from_the_folder_of_its_module():
    files = {
        "main.js": 'import { a } from "./page/a.js";',
        "page/a.js": 'import { b } from "../shared/b.js";\nexport const a = b;',
        "shared/b.js": "export const b = 1;",
    }
    assert 'const { b } = $modules["shared/b.js"];' in bundle("main.js", files.get)


@pytest.mark.parametrize(
    "line",
    [
        "export default 1;",
        "export let a;",
        'import * as a from "./a.js";',
        'import { a as b } from "./a.js";',
    ],
)
def test_a_form_that_cannot_be_bundled_is_an_error(line):
    with pytest.raises(ValueError, match=r"main\.js has an import or export"):
        bundle("main.js", {"main.js": line, "a.js": ""}.get)


def test_a_circle_of_imports_is_an_error():
    with pytest.raises(CycleError):
        bundle("a.js", {"a.js": 'import { a } from "./a.js";'}.get)


def test_the_consoles_modules_are_served_together_and_singly(local):
    assert "function usagePage" in local.api.raw("GET", "/console/console.js").text
    assert "export function usagePage" in local.api.raw("GET", "/console/usage.js").text


def test_a_page_imports_only_its_own_modules_and_shared_ones():
    modules = list((ROOT / "functions/console/static").glob("*/*.js"))
    folders = {name for each in modules for name in re.findall(r'from "\.\./([^/]+)/', each.read_text())}
    assert folders == {"shared"}
    assert len({each.name for each in modules}) == len(modules), "the route knows a file by its name alone"
