"""The manual must be true.

Fences marked `sh` or `python` are run, a page at a time, beside a copy of examples/ and against a
live broker and worker. Those marked `bash` are not run, but their options must exist.
"""

import re
import shutil
import subprocess
import sys
import textwrap
from datetime import UTC, datetime

import pytest

from stream_matcher import limits
from stream_matcher.cli.main import cli
from stream_matcher.local.worker import LocalWorker
from tests.support import ROOT, users_environment

FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
SERVER_LINE = re.compile(r"^stream-matcher (broker|worker)\b.*$", re.MULTILINE)
JOB_LINE = re.compile(r"stream-matcher plan .* --every .*\n")
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
UNITS = {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "million": 10**6, "days": 86_400_000}
START_JOB = """
_job = _subprocess.Popen({command!r}, stderr=_subprocess.PIPE, text=True)
__import__("atexit").register(_job.kill)
_news = next(line for line in _job.stderr if "published plan" in line or "error:" in line)
assert "error:" not in _news, _news
"""


def snippets(page, *languages):
    return [
        (language, textwrap.dedent(code).replace("\\\n", ""))
        for _, language, code in FENCE.findall(page.read_text())
        if language in languages
    ]


def for_each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture(scope="module")
def worker(broker, tmp_path_factory):
    running = LocalWorker(broker, tmp_path_factory.mktemp("worker"))
    try:
        running.wait_until_ready()
        yield running
    finally:
        running.kill()


@for_each([page for page in PAGES if snippets(page, "sh", "python")])
def test_the_snippets_run(page, broker, worker, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    steps = ["import subprocess as _subprocess"]
    for language, code in snippets(page, "sh", "python"):
        code = re.sub(r"(localhost|127\.0\.0\.1):9092", broker, code)
        code = re.sub(r"(localhost|127\.0\.0\.1):6066", f"127.0.0.1:{worker.port}", code)
        if JOB_LINE.fullmatch(code):
            code = START_JOB.format(command=code.split())
        elif language == "sh":
            shell = ["bash", "-exo", "pipefail", "-c", SERVER_LINE.sub("", code)]
            code = f"_subprocess.run({shell!r}, check=True)"
        steps.append(code)
    script = [sys.executable, "-c", "\n".join(steps)]
    subprocess.run(script, cwd=tmp_path, env=users_environment(), check=True, timeout=300)


@for_each(PAGES)
def test_commands_and_their_options_exist(page):
    for _, code in snippets(page, "sh", "bash"):
        for name, rest in re.findall(r"(?:^|bin/)stream-matcher +([a-z]+)([^#|&\n]*)", code, re.M):
            command = cli.get_command(None, name)
            assert command, f"there is no command {name}"
            known = {flag for option in command.params for flag in option.opts} | {"--help"}
            assert set(re.findall(r"(?<![\w-])--[a-z-]+", rest)) <= known, name


@for_each(PAGES)
def test_links_lead_somewhere(page):
    prose = FENCE.sub("", page.read_text())
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text().lower(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings}


def test_the_index_leads_to_every_page():
    linked = re.findall(r"\]\(([^)#]+)", (DOCS / "README.md").read_text())
    assert {DOCS / path for path in linked} == set(DOCS.rglob("*.md")) - {DOCS / "README.md"}


@for_each(PAGES)
def test_the_source_files_that_a_page_names_exist(page):
    text = page.read_text()
    paths = re.findall(r"(?<=[` ])([\w/]+\.py|\w[\w/]*/(?=`)|tests/[\w/.-]*\w)", text)
    modules = re.findall(r"python -m ((?:benchmarks|tests)[\w.]*)", text)
    for path in {*paths} - {"replay/"}:  # which starts a market's name
        assert (ROOT / path).exists() or (ROOT / "stream_matcher" / path).exists(), path
    for module in modules:
        path = ROOT / module.replace(".", "/")
        assert path.is_dir() or path.with_suffix(".py").exists(), module


def test_the_pages_that_the_code_names_exist():
    folders = ("stream_matcher", "benchmarks", "examples")
    code = "".join(file.read_text() for name in folders for file in (ROOT / name).rglob("*.py"))
    named = set(re.findall(r"\bdocs/[\w/-]+\.md", code))
    assert named
    assert {path for path in named if not (ROOT / path).exists()} == set()


def amount_in(cell):
    """A limit as the manual writes it, in the unit of its constant."""
    if year := re.search(r"year (\d+)", cell):
        return datetime(int(year[1]), 1, 1, tzinfo=UTC).timestamp() * 1000
    base, power, unit = re.match(r"([\d,]+)(?:<sup>(\d+)</sup>)? ?(\w*)", cell).groups()
    return int(base.replace(",", "")) ** int(power or 1) * UNITS.get(unit, 1)


def test_the_page_of_limits_has_each_constant_and_no_other():
    page = (DOCS / "reference/limits.md").read_text()
    rows = re.findall(r"\| ([^|]+) \| `([A-Z_]+)` \|", page)
    documented = [(name, amount_in(cell)) for cell, name in rows]
    stated = [(name, value) for name, value in vars(limits).items() if re.match("[A-Z]", name)]
    assert sorted(documented) == sorted(stated)
