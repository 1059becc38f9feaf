"""Record the fixtures of a release: `python -m tests.release.record NAME`, with its torchnum.

The release's folder must be new, because the fixtures of a release never change.
"""

import json
import pickle
import shutil
import sys
import tempfile
from math import inf

import torch

import torchnum
from tests.release import cases, interface
from tests.release.releases import RELEASES


def record_object(release, name):
    (build, use), path = release.pickles[name], release.folder / name
    data = pickle.dumps(thing := build())
    path.with_suffix(".pickle").write_bytes(data)
    if name in release.states:
        torch.save(cases.state_of(thing), path.with_suffix(".pt"))
    if name in release.saved:
        torchnum.save(thing, path.with_suffix(".npz"))
    if name in release.reports:
        thing.write(path)
    return use(pickle.loads(data))


def interrupt(run, path, checks):
    seen = []

    def stop(check):
        seen.append(check.iteration)
        return len(seen) == checks

    path.unlink(missing_ok=True)
    stopped = run.solve(tol=1e-9, checkpoint=path, callback=stop, max_iter=run.limit)
    assert stopped.status != "optimal", path
    return stopped, seen


def record_checkpoint(path, run):
    """Stop at the second check after the start, or in the tier asked for, and record the sequel."""
    stopped, seen = interrupt(run, path, 3)
    while sum(tier.gap < inf for tier in stopped.tiers) < run.tiers_begun:
        stopped, seen = interrupt(run, path, len(seen) + 1 + len(seen) // 16)
    if run.promise == "optimum":
        optimum = run.solver(run.problem, tol=1e-8)
        assert optimum.status == "optimal", path
        return {
            "start": stopped.iterations,
            "stopped": cases.answer(run.problem, stopped),
            "optimum": cases.answer(run.problem, optimum),
        }
    with tempfile.TemporaryDirectory() as scratch:
        copy, max_iter = shutil.copy(path, scratch), 5 * seen[1]
        end = run.solve(tol=1e-9, checkpoint=copy, max_iter=max_iter, keep_detours=True)
    return {
        "start": stopped.iterations,
        "iterations": end.iterations,
        "max_iter": max_iter,
        "path_rates": end.path_rates,
        "prices": end.prices,
    }


def record(release):
    folder = release.folder
    folder.mkdir()
    expected = {name: record_object(release, name) for name in release.pickles}
    for name in release.saved:  # unlike a pickle, a file holds a learned α as a plain one
        expected[f"{name}.npz"] = release.pickles[name][1](torchnum.load(folder / f"{name}.npz"))
    for name, run in release.checkpoints.items():
        expected[name] = record_checkpoint(folder / f"{name}.ckpt", run)
    torch.save(expected, folder / "expected.pt")

    for name, (build, routing, solver) in release.results.items():
        problem = torchnum.route(network := build(), **routing)
        torchnum.save(solution := solver(problem), folder / f"{name}-solution.npz")
        torchnum.write_results(problem, solution, folder / name, network=network)

    pinned = interface.signatures() | interface.flags()
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in pinned.items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(RELEASES[sys.argv[1]])
