"""`make fuzz`: runs Atheris on each target in turn. It stops a target at its first finding.

Inputs that reach new code are kept in build/fuzz/TARGET/corpus, so a later run goes on from them.
"""

import argparse
import hashlib
import logging
import subprocess
import sys
from pathlib import Path

from tests.fuzz import targets

HANG_S = 30
MEMORY_MB = 2048
MAX_INPUT_BYTES = 16_384


def main():
    parser = argparse.ArgumentParser(prog="make fuzz ARGS=...", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TARGET", help=", ".join(targets.NAMES))
    parser.add_argument("--seconds", type=int, default=600, help="for each target (default: 600)")
    options = parser.parse_args()
    names = options.names or targets.NAMES
    if unknown := set(names) - set(targets.NAMES):
        parser.error(f"there is no target {min(unknown)}")
    if len(names) == 1:
        fuzz(names[0], options.seconds)
    # libFuzzer ends the process that it runs in, so each target gets its own.
    command = [sys.executable, "-m", "tests.fuzz", f"--seconds={options.seconds}"]
    if failed := [name for name in names if subprocess.run([*command, name]).returncode]:
        sys.exit(f"Findings for {', '.join(failed)} are in build/fuzz")


def fuzz(name, seconds):
    import atheris

    with atheris.instrument_imports(include=["stream_matcher"]):
        target = targets.load(name)
    folder = Path(__file__).parents[2] / "build" / "fuzz" / name
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    for seed in target.seeds():
        (folder / "corpus" / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    flags = {
        "max_total_time": seconds,
        "timeout": HANG_S,
        "rss_limit_mb": MEMORY_MB,
        "max_len": MAX_INPUT_BYTES,
        "artifact_prefix": f"{folder}/",
        "print_final_stats": 1,
    }
    logging.disable()
    print(f"Fuzzing {name} for {seconds} s", file=sys.stderr)
    arguments = [name, str(folder / "corpus"), *(f"-{flag}={v}" for flag, v in flags.items())]

    def run(data):
        target.run(data)  # libFuzzer would take a result for an instruction

    atheris.Setup(arguments, run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
