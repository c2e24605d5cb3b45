"""Reads the tables of docs/reference/kafka.md, as an administrator would."""

import re

from stream_matcher.service.topics import ROLES
from tests.service.managed.cluster import Acl
from tests.support import ROOT


def table(heading):
    """The rows of the first table under a heading, each as its cells by their columns."""
    text = (ROOT / "docs/reference/kafka.md").read_text("utf-8").partition(f"# {heading}\n")[2]
    lines = re.search(r"(^\|.*\n)+", text, flags=re.M)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def topics_in(cell):
    if cell.startswith("All"):
        return [role for role in ROLES if role not in quoted(cell)]  # "All but ..."
    return quoted(cell)


def documented_acls(prefix):
    """Each ACL, with what the manual says needs it."""
    acls = {}
    for row in table("Permissions"):
        resource = row["Resource"].lower().removesuffix(", by prefix")
        for name in topics_in(row["Names"]):
            name = name if resource == "cluster" else prefix + name
            acls[Acl(row["Operation"], resource, name)] = row["Needed by"]
    return acls


def create_documented_topics(site, changes=None):
    """`changes` gives some topics other settings."""
    for row in table("Topics"):
        for role in topics_in(row["Topic"]):
            config = dict(setting.split("=") for setting in quoted(row["Settings"]))
            partitions = 1 if row["Partitions"] == "1" else site.connection.partitions
            site.create_topic(role, partitions, config | (changes or {}).get(role, {}))
