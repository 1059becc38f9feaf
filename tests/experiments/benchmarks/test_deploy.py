import pytest

from experiments.benchmarks import series_peers
from experiments.benchmarks.timings import as_arrays
from tests.deploy.linear_programs import instance, lexicographic


@pytest.mark.parametrize("risk", ["mean", "worst"])
@pytest.mark.parametrize("peer", series_peers.PEERS)
def test_each_peer_reaches_the_optimum(monkeypatch, peer, risk):
    monkeypatch.setattr(series_peers, "_REPEATED", 0)
    problem, demand = instance(0)
    _, value = series_peers.by_peer(peer, as_arrays(problem), demand, risk, 1e-3, limit=0)
    assert value == pytest.approx(lexicographic(problem, demand, risk)[0], rel=1e-3)
