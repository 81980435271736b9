"""Importing geomrf, and each estimator's first fit with an empty and with a filled compilation cache."""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.harness import Result
from tests.contract.cases import CASES

TIMED = "{before}\nimport time\nbegan = time.process_time()\n{work}\nprint(time.process_time() - began)"
FIT = """
from tests.contract.cases import BY_NAME
case = BY_NAME[{name!r}]
X, defaults = case.data(), type(case.make())().get_params()
options = {{key: defaults[key] for key in ("method", "selection") if key in defaults}}
options |= {{"draws": 4, "warmup": 4}} if "chains" in defaults else {{}}
"""


def fresh(before, work, **environment):
    command = [sys.executable, "-c", TIMED.format(before=before, work=work)]
    return float(
        subprocess.run(command, env=os.environ | environment, check=True, capture_output=True).stdout
    )


def run():
    yield Result("`import geomrf`", 1000 * fresh("", "import geomrf"), "ms")
    yield Result(
        "First use of an estimator, which imports the dependencies",
        fresh("import geomrf", "geomrf.Ising"),
        "s",
    )
    for case in CASES:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                fresh(FIT.format(name=case.name), "case.fit(X, **options)", NUMBA_CACHE_DIR=cache)
                for _ in range(2)
            )
        yield Result(f"`{case.name}`: compiling for the first fit", cold - warm, "s")
