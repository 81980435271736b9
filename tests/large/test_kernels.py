"""Compiled kernels: their disk cache, and Ctrl-C."""

import importlib
import signal
import subprocess
import sys
import textwrap
import time

import numba
import pytest

SOURCES = {
    "__init__": "",
    "constants": "STEP = 1",
    "unrelated": "OTHER = 1",
    "records": "from collections import namedtuple\nPair = namedtuple('Pair', 'first second')",
    "helpers": """
        from geomrf._jit import njit
        from .constants import STEP
        @njit
        def step(): return STEP
    """,
    "kernels": """
        from geomrf._jit import njit
        from sample import helpers
        @njit
        def advance(x): return x + helpers.step()
        @njit
        def first(pair): return pair.first
    """,
}


class Package:
    """A small package whose files can be edited, and which is imported as if by a new process."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            self.write(name, text)

    def write(self, name, text):
        (self.folder / f"{name}.py").write_text(textwrap.dedent(text))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "sample"]:
            del sys.modules[name]

    def load(self):
        self.forget()
        importlib.invalidate_caches()
        return importlib.import_module("sample.kernels")

    def advance(self):
        """The result at zero, and whether the kernel came from the cache."""
        kernel = self.load().advance
        return kernel(0), bool(kernel.stats.cache_hits)


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    made = Package(tmp_path / "sample")
    assert made.advance() == (1, False)
    yield made
    made.forget()


def test_a_kernel_is_compiled_again_only_when_source_behind_it_changes(package):
    package.write("unrelated", "OTHER = 2")
    assert package.advance() == (1, True)
    package.write("constants", "STEP = 2")
    assert package.advance() == (2, False)
    assert package.advance() == (2, True)


def test_reordered_fields_of_an_argument_are_noticed(package):
    for fields in ("first second", "second first"):
        package.write("records", f"from collections import namedtuple\nPair = namedtuple('Pair', {fields!r})")
        kernels, records = package.load(), importlib.import_module("sample.records")
        assert kernels.first(records.Pair(first=1, second=2)) == 1


def test_a_disk_that_fills_after_the_index_leaves_no_stale_code(package):
    resource = pytest.importorskip("resource")
    package.write("constants", "STEP = 2")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        result = package.advance()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == package.advance() == (2, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(package, suffix):
    for file in package.folder.rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:40])
    assert package.advance() == (1, False)
    assert package.advance() == (1, True)


@pytest.mark.skipif(sys.platform != "linux", reason="uses signals")
def test_ctrl_c_is_a_keyboard_interrupt_whatever_a_kernel_takes_and_returns():
    """Unguarded, tuples of arrays give SystemError, and named tuples and generators crash the process."""
    script = """
        import collections, signal, numpy as np
        from geomrf._jit import njit
        signal.signal(signal.SIGINT, signal.default_int_handler)
        Pair = collections.namedtuple("Pair", "first second")
        arrays, rng = np.zeros(3), np.random.default_rng(0)
        for function in (lambda x, g: (x + 1, x + 2), lambda x, g: Pair(x + 1, g.random())):
            kernel = njit(function)
            kernel(arrays, rng)
            for _ in range(50):
                try:
                    print(flush=True)
                    while True:
                        kernel(arrays, rng)
                except KeyboardInterrupt:
                    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        sent = 0
        for _ in child.stdout:
            time.sleep(0.002)
            child.send_signal(signal.SIGINT)
            sent += 1
    assert (child.returncode, sent) == (0, 100)
