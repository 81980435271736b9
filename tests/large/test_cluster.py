"""A Dask cluster on this machine's loopback gives the serial results, also when a worker dies."""

import os
import signal

import joblib
import pytest

from tests.contract.cases import BY_NAME
from tests.layers import survey

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::geomrf.FitWarning")

JOBS = {
    "Autologistic": {"errors": "bootstrap", "n_bootstrap": 400},
    "BivariateMRF": {"errors": "bootstrap", "n_bootstrap": 100},
    "ClusterProcess": {},
    "BayesianClusterProcess": {},
    "SpatialDirichletProcess": {},
}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


class Saboteur(distributed.WorkerPlugin):
    """The first worker to start a task kills itself."""

    name = "saboteur"

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "executing":
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def on_cluster(client, name):
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
        model = BY_NAME[name].fit(**JOBS[name])
    assert stream.data, "The work never reached the cluster."
    return model


@pytest.mark.parametrize("name", JOBS)
def test_a_cluster_gives_the_serial_result(client, name):
    serial, model = BY_NAME[name].fit(**JOBS[name]), on_cluster(client, name)
    assert model.params_.equals(serial.params_) and model.cov_params_.equals(serial.cov_params_)


def test_chunks_on_a_cluster(client):
    case, data = BY_NAME["Autologistic"], survey()
    model = case.fit(data.chunk(8))
    case.assert_same(model, case.fit(data))
    assert model.predict_layer()["prediction"].values == pytest.approx(
        model.predict_layer(data)["prediction"].values
    )


@pytest.mark.parametrize("name", ["Autologistic", "SpatialDirichletProcess"])
def test_a_killed_worker_changes_nothing(client, name, tmp_path):
    client.wait_for_workers(2)
    client.register_plugin(Saboteur(tmp_path / "killed"))
    model = on_cluster(client, name)
    assert (tmp_path / "killed").exists()
    assert model.cov_params_.equals(BY_NAME[name].fit(**JOBS[name]).cov_params_)
