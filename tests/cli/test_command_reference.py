"""The manual names every command, option, default and public Python name."""

import re

import click
import pytest

import stream_matcher
from stream_matcher.cli.main import COMMANDS, cli
from stream_matcher.planning.planner import POLICIES
from tests.support import ROOT

REFERENCE = ROOT / "docs/reference"


def sections(page):
    _, *parts = re.split(r"^## (.+)\n", (REFERENCE / page).read_text("utf-8"), flags=re.M)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return {title.lower().replace(" ", "-"): text for title, text in pairs}


SECTIONS = sections("commands.md")


def options_of(name):
    command = cli.get_command(click.Context(cli), name)
    return {p.opts[0]: p for p in command.params if isinstance(p, click.Option)}


def text_of(name):
    """A command's section, and the groups of options that it links to."""
    groups = re.findall(r"\(([\w./]*)#(\w+-options)\)", SECTIONS[name])
    linked = (sections(page or "commands.md")[title] for page, title in groups)
    return "\n".join([SECTIONS[name], *linked])


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_the_options_that_the_reference_gives_it(name):
    documented = set(re.findall(r"`(--[a-z-]+)", text_of(name))) - {"--help"}
    assert documented == set(options_of(name))


@pytest.mark.parametrize("name", COMMANDS)
def test_numeric_defaults_are_current(name):
    rows = dict(re.findall(r"^\| `(--[a-z-]+)[^|]*\| ([\d.]+) \|", text_of(name), flags=re.M))
    defaults = {flag: option.default for flag, option in options_of(name).items()}
    numeric = {flag: value for flag, value in defaults.items() if type(value) in (int, float)}
    assert {flag: float(rows[flag]) for flag in numeric} == numeric


def test_every_policy_is_named():
    assert set(re.findall(r"`([\w-]+)`", SECTIONS["policy-options"])) >= {"auto", *POLICIES}


def test_the_python_api_is_named():
    methods = [f"Matcher.{name}" for name in vars(stream_matcher.Matcher) if name[0] != "_"]
    named = set(re.findall(r"^\| `([\w.]+)", (REFERENCE / "python.md").read_text(), flags=re.M))
    assert named | {name.partition(".")[0] for name in named} >= {*stream_matcher.__all__, *methods}
