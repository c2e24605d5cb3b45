"""The manual must be true.

Fences marked `sh` or `python` are run, a page at a time, beside a copy of examples/ and against a
live broker and worker. Those marked `bash` are not run, but their options must exist.
"""

import re
import shutil
import subprocess
import sys
import textwrap

import pytest

from stream_matcher.cli.main import cli
from stream_matcher.local.worker import LocalWorker
from tests.support import ROOT, users_environment

FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
SERVER_LINE = re.compile(r"^stream-matcher (broker|worker)\b.*$", re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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
        if language == "sh":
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
