"""Runs that begin before the kernels are compiled."""

from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from click.testing import CliRunner

from tests.solver_parts import presolve
from torchnum import (
    InputError,
    NUMWarning,
    Problem,
    balance,
    batch,
    generators,
    limits,
    route,
    solve,
)
from torchnum.cli import main
from torchnum.kernels import cache
from torchnum.networks import search
from torchnum.solvers.backends import compiled, detours
from torchnum.warmup import PARTS

NETWORK = generators.gravity_demands(generators.erdos_renyi(nodes=16, links=80, seed=0), seed=0)


@pytest.fixture
def cold(monkeypatch):
    """Nothing is ready, and each compiler that is started runs on without end."""
    state = SimpleNamespace(started=[], ready=set(), layouts=0)

    def start(part, *, background):
        state.started.append(part)
        return SimpleNamespace(returncode=None, wait=lambda: 0)

    class Counted(compiled.NumbaBackend):
        def __init__(self, *given, **named):
            state.layouts += 1
            super().__init__(*given, **named)

    monkeypatch.setenv("TORCHNUM_COMPILE", "background")
    monkeypatch.setattr(cache, "start_compiler", start)
    monkeypatch.setattr(cache, "is_ready", state.ready.__contains__)
    monkeypatch.setattr(cache, "_compilers", {})
    monkeypatch.setattr(cache, "_warned", Event())
    monkeypatch.setattr(compiled, "NumbaBackend", Counted)
    return state


@pytest.fixture(scope="module")
def problem():
    return route(NETWORK, 4)


def test_a_first_solve_runs_in_torch_and_starts_each_compiler_once(problem, cold):
    first, second = solve(problem), solve(problem)
    assert (first.status, cold.layouts) == ("optimal", 0)
    assert sorted(cold.started) == ["detours", "solver"]
    assert first.rates.equal(second.rates)


def test_a_first_solve_removes_its_detours_without_waiting(problem, cold, monkeypatch):
    monkeypatch.setattr(detours, "_INTERPRETED_ENTRIES", 0)
    monkeypatch.setattr(cache, "wait_for", lambda part: pytest.fail(f"waited for {part}"))
    short, own = (balance(problem, keep_detours=keep) for keep in (False, True))
    assert short.loads.sum() < own.loads.sum()


def test_the_interpreter_leaves_the_remaining_detours_when_the_time_is_up(cold, monkeypatch):
    """Each session starts on two links, and the time is up once three have moved to one link."""
    paths, session = [[0], [1, 2]] * 10, np.arange(20) // 2
    problem = Problem.from_paths(paths=paths, session=session, capacity=[99.0] * 3)
    remover, limit = presolve(problem).routing._detours, torch.full((3,), 99.0).double()
    moves, move = [], detours.detours._move
    monkeypatch.setattr(detours.detours, "_move", lambda *given: moves.append(1) or move(*given))
    monkeypatch.setattr(limits.Limit, "reached", lambda self, grace: len(moves) >= 3)
    before = torch.tensor([0.0, 1.0] * 10).double()
    after, changed = remover.remove(before, limit - torch.tensor([0, 10, 10]), limit, None)
    assert (after.tolist(), changed) == ([1, 0] * 3 + [0, 1] * 7, True)


def test_the_solve_after_the_compiler_takes_the_kernels(problem, cold):
    first = solve(problem, callback=lambda check: cold.ready.add("solver"))
    assert cold.layouts == 0
    later = solve(problem)
    assert (cold.layouts, first.iterations) == (1, later.iterations)
    torch.testing.assert_close(first.rates, later.rates, rtol=1e-8, atol=0)


@pytest.mark.parametrize(("time_limit", "layouts"), [(None, 1), (30, 0)])
def test_asking_for_numba_waits_for_it_only_without_a_time_limit(
    problem, cold, time_limit, layouts
):
    assert solve(problem, backend="numba", time_limit=time_limit).status == "optimal"
    assert cold.layouts == layouts


def test_with_nowhere_to_write_a_solve_runs_in_torch_and_says_so_once(problem, cold, monkeypatch):
    monkeypatch.setattr(cache, "writable_folder", lambda: None)
    with pytest.warns(NUMWarning, match="Set NUMBA_CACHE_DIR") as caught:
        assert solve(problem).status == solve(problem).status == "optimal"
    assert (cold.layouts, cold.started) == (0, [])
    assert [each.filename for each in caught] == [__file__]
    assert cache.is_usable("paths", costly=True)


def test_a_kernel_that_is_not_saved_yet_warns_of_the_wait_once(cold):
    with pytest.warns(NUMWarning, match="`torchnum compile`") as caught:
        assert cache.load("absent") is cache.load("absent too") is None
    assert len(caught) == 1


def test_no_compiler_starts_while_numba_is_disabled(problem, cold, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    assert solve(problem).status == "optimal"
    assert (cold.layouts, cold.started) == (0, [])
    monkeypatch.setattr(cache, "_used", set())
    with pytest.raises(InputError, match="unset NUMBA_DISABLE_JIT"):
        cache.mark_ready("solver")


def test_a_part_with_a_damaged_or_missing_file_is_not_ready(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: (tmp_path,))
    monkeypatch.setattr(cache, "writable_folder", lambda: tmp_path)
    monkeypatch.setattr(cache, "_used", set())
    monkeypatch.setattr(cache, "_ready", set())
    cache.save("kernel", b"code" * 4096)
    cache.mark_ready("part")
    intact = (tmp_path / "kernel").read_bytes()
    (tmp_path / "kernel").write_bytes(intact[:4096] + bytes(4096) + intact[8192:])
    assert (cache.is_ready("part"), cache.load("kernel")) == (False, None)
    (tmp_path / "kernel").unlink()
    assert not cache.is_ready("part")
    (tmp_path / "kernel").write_bytes(intact)
    assert cache.is_ready("part")


def test_a_first_batch_starts_its_compiler_and_goes_on(problem, cold):
    results = batch.solve(problem, demand=np.linspace(1, 2, 8)[:, None] * problem.demand.numpy())
    assert [each.status for each in results] == ["optimal"] * 8
    assert "batch" in cold.started


def test_the_path_search_moves_over_and_finds_the_same_paths(problem, cold, monkeypatch):
    search_pairs, modes = search.search_pairs, []

    def observed(*given, compiled, **named):
        modes.append(compiled)
        cold.ready.update(["paths"] * (len(modes) == 4))
        return search_pairs(*given, compiled=compiled, **named)

    monkeypatch.setattr(search, "search_pairs", observed)
    monkeypatch.setattr(search, "_INTERPRETED_STEPS", 0)
    monkeypatch.setattr(search, "_INTERIM_BLOCK_STEPS", 1000)
    assert route(NETWORK, 4).routes.links.equal(problem.routes.links)
    assert modes == sorted(modes)
    assert (modes[3], modes[-1]) == (False, True)


def test_a_wait_for_a_part_ends_with_the_time_limit_or_the_compiler(cold, monkeypatch):
    clock = [0.0]
    sleep = lambda seconds: clock.__setitem__(0, clock[0] + seconds)  # noqa: E731
    for module in (cache, limits):
        monkeypatch.setattr(
            module, "time", SimpleNamespace(perf_counter=lambda: clock[0], sleep=sleep)
        )
    with limits.limited(2), pytest.warns(NUMWarning, match="Waiting for kernels"):
        assert not cache.wait_for("detours")
    assert clock[0] == pytest.approx(2, abs=0.1)
    cache._compilers["detours"].returncode = 1
    with limits.limited(100):
        assert not cache.wait_for("detours")
    assert clock[0] < 3


def test_a_mistyped_mode_is_named(problem, monkeypatch):
    monkeypatch.setenv("TORCHNUM_COMPILE", "now")
    with pytest.raises(InputError, match="TORCHNUM_COMPILE is 'now'"):
        solve(problem)


def test_the_command_compiles_the_parts_that_are_missing(cold):
    cold.ready.add("paths")
    result = CliRunner().invoke(main, ["compile"], catch_exceptions=False)
    assert (result.exit_code, set(cold.started)) == (0, set(PARTS) - {"paths"})


def test_the_command_says_so_if_it_has_nowhere_to_write(cold, monkeypatch):
    monkeypatch.setattr(cache, "writable_folder", lambda: None)
    result = CliRunner().invoke(main, ["compile"], catch_exceptions=False)
    assert result.exit_code == 2
    assert "set NUMBA_CACHE_DIR" in result.stderr
