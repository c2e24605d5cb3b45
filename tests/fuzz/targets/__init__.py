"""Each module here is a fuzz target for one of our parsers. It has two functions.

`seeds()` gives valid inputs, as bytes. `run(data)` parses any bytes, and returns whether they were
accepted. It catches only the error by which the parser refuses bad input: any other is a finding.
"""

import importlib
import pkgutil

NAMES = [module.name for module in pkgutil.iter_modules(__path__)]


def load(name):
    return importlib.import_module(f"{__name__}.{name}")
