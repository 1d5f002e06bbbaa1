import ast
import re
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
PAGES = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    for page in EXAMPLES.with_name("docs").glob("*.md")
}
PARALLEL = sorted(name for name in PAGES if "mpi4py" in "".join(PAGES[name]))
MINIMA = {"mpi_search": -1, "mpi_simulation": 0}

SCRIPT = """
for name, source in {sources!r}.items():
    namespace = {{"__name__": "__main__"}}
    exec(source, namespace)
    report(**{{name: (namespace["result"].fun, namespace["result"].success)}})
    jax.config.update("jax_enable_x64", False)
"""


def definitions(snippet):
    """What later snippets may use of an earlier one, without its searches."""
    statements = map(ast.unparse, ast.parse(snippet).body)
    return [each for each in statements if not re.search(r"\bresult\b|imize\(", each)]


def source_of(page):
    script, last = [], max(at for at, each in enumerate(PAGES[page]) if "mpi4py" in each)
    for snippet in PAGES[page][: last + 1]:
        script += [snippet] if "mpi4py" in snippet else definitions(snippet)
    return "\n".join(script)


@pytest.fixture(scope="module")
def reports(mpirun):
    sources = {name: (EXAMPLES / f"{name}.py").read_text() for name in MINIMA}
    sources |= {page: source_of(page) for page in PARALLEL}
    return mpirun(2, SCRIPT.format(sources=sources)).reports


@pytest.mark.parametrize("name", MINIMA)
def test_an_example_reaches_its_minimum_on_both_ranks(reports, name):
    assert reports[0][name][0] == reports[1][name][0] == pytest.approx(MINIMA[name], abs=1e-4)


@pytest.mark.parametrize("page", PARALLEL)
def test_the_snippets_of_a_page_agree_on_both_ranks(reports, page):
    assert reports[0][page] == reports[1][page] and reports[0][page][1]
