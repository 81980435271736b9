"""Killed and interrupted processes, forks, threads and a read-only install."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas as gpd
import pytest
import rasterio
import xarray as xr

import geomrf
from geomrf.io.archive import read_archive
from tests.contract.cases import BY_NAME, CASES, each
from tests.layers import survey

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="uses fork and signals"),
    pytest.mark.filterwarnings("ignore::geomrf.FitWarning", "ignore:.*fork.*:DeprecationWarning"),
]
bayesian = each(where=lambda case: "chains" in case.options)


def in_fork(work):
    """The exit code of a child process that runs ``work``."""
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(300)
    child.kill()
    return child.exitcode


def die_after(owner, name, calls=1):
    """Make this process kill itself once a function has returned so many times."""
    original, done = getattr(owner, name), []

    def wrapped(*args, **options):
        value = original(*args, **options)
        done.append(True)
        if len(done) == calls:
            os.kill(os.getpid(), signal.SIGKILL)
        return value

    setattr(owner, name, wrapped)


@pytest.mark.parametrize("name", ["out.gpkg", "out.tif", "model.geomrf"])
def test_a_killed_write_leaves_the_earlier_file_whole(name, tmp_path):
    case, path = BY_NAME["AutoNormal"], tmp_path / name

    def write(model):
        model.save(path) if name.endswith("geomrf") else model.to_file(path, overwrite=True)

    write(case.fit(survey()))
    before, other = path.read_bytes(), case.fit(survey(seed=1))

    def work():
        owner, function = {
            "out.gpkg": (sys.modules["pyogrio"], "write_dataframe"),
            "out.tif": (rasterio.io.DatasetWriter, "write"),
            "model.geomrf": (sys.modules["numpy.lib.format"], "write_array"),
        }[name]
        die_after(owner, function)
        write(other)

    assert in_fork(work) == -signal.SIGKILL
    assert path.read_bytes() == before
    write(other)
    assert path.read_bytes() != before


@bayesian
def test_a_killed_run_resumes_to_the_draws_of_an_uninterrupted_one(case, tmp_path):
    path, expected = tmp_path / "chains", case.fitted.posterior_

    def work():
        sys.modules["geomrf.inference.chains"]._KEEP_SECONDS = 0
        sys.modules["geomrf.inference.chains"]._KEEP_PAUSE = 0
        sys.modules["geomrf.inference.chains"]._LEG_SECONDS = 0
        die_after(sys.modules["geomrf._checkpoint"], "write_archive", 4)
        case.fit(checkpoint=path)

    assert in_fork(work) == -signal.SIGKILL
    assert (
        0
        < read_archive(path, "checkpoint")["chains"][0]["iteration"]
        < case.options["warmup"] + case.options["draws"]
    )
    for options, cause in (
        ({"X": case.data()[1:]}, "data"),
        ({"warmup": 7}, "settings"),
        ({"random_state": 1}, "random"),
    ):
        with pytest.raises(ValueError, match=f"other {cause}"):
            case.fit(checkpoint=path, **options)
    xr.testing.assert_identical(case.fit(checkpoint=path, random_state=None).posterior_, expected)


@bayesian
def test_a_finished_chain_can_be_extended(case, tmp_path):
    path, half = tmp_path / "chains", case.options["draws"] // 2
    case.fit(draws=half, checkpoint=path).save(tmp_path / "model")
    xr.testing.assert_identical(case.fit(checkpoint=path).posterior_, case.fitted.posterior_)
    extended = geomrf.load(tmp_path / "model").set_params(checkpoint=None).extend(half)
    xr.testing.assert_identical(extended.posterior_, case.fitted.posterior_)


def estimates(case):
    return (
        case.make(n_jobs=2, **({"method": "sa"} if case.name == "Ising" else {}))
        .fit(case.data(), case.y)
        .params_
    )


def test_fits_in_threads_and_in_forks():
    expected = list(map(estimates, CASES))
    with ThreadPoolExecutor(4) as pool:
        assert all(one.equals(other) for one, other in zip(pool.map(estimates, CASES), expected, strict=True))
    assert (
        in_fork(
            lambda: sys.exit(not all(estimates(c).equals(e) for c, e in zip(CASES, expected, strict=True)))
        )
        == 0
    )


def test_threads_can_add_layers_to_one_geopackage(tmp_path):
    path, layer = tmp_path / "out.gpkg", BY_NAME["Ising"].data()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: geomrf.write(layer, path, name=name), "abcdef"))
    assert sorted(gpd.list_layers(path)["name"]) == list("abcdef")


def test_a_long_fit_shows_progress_and_stops_on_ctrl_c():
    script = """
        import numpy as np, xarray as xr, geomrf
        field = xr.DataArray(np.random.default_rng(0).random((700, 700)) < 0.5, dims=("y", "x"))
        geomrf.Ising(precision=1e-5, n_jobs=2, progress=True).fit(field)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    restore = {
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    }  # A background job ignores it.
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **restore) as child:
        try:
            assert any("error" in line and "sweeps" in line for line in child.stderr)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the cache folders would go, which stops even the superuser."""
    package = shutil.copytree(
        Path(geomrf.__file__).parent, tmp_path / "geomrf", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    blocked = str(package / "__pycache__" / "home")
    environment = {
        **os.environ,
        "HOME": blocked,
        "XDG_CACHE_HOME": blocked,
        "NUMBA_CACHE_DIR": "",
        "PYTHONPATH": "",
    }
    script = """
        import numpy as np, xarray as xr, geomrf
        geomrf.AutoNormal().fit(xr.DataArray(np.random.default_rng(0).random((9, 9)), dims=("y", "x")))
        print(geomrf.__file__)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert str(package) in done.stdout and not list(tmp_path.rglob("*.nbi"))


def test_importing_geomrf_loads_nothing_heavy():
    script = "import sys, geomrf; print(*{'numba', 'sklearn', 'libpysal', 'matplotlib', 'dask'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.strip()
