"""One simplex over three real processes, with uneven and empty shards."""

import datetime
import os
import subprocess
import sys

import torch
import torch.distributed as dist

from torchnum import PGA, ExpNUM, InputError, barycenter

SHARDS = [7, 0, 3]
CASES = [(kind, equality) for kind in (ExpNUM, PGA) for equality in (False, True)]


def optimize(kind, equality, mine=slice(None), group=None):
    x = barycenter(10, 2.0, equality=equality, dtype=torch.float64)[mine].clone()
    goal = torch.linspace(-0.5, 1.5, 10, dtype=torch.float64)[mine]
    optimizer = kind([x], lr=0.3, cap=2, equality=equality, process_group=group)
    for _ in range(12):
        x.grad = x - goal if len(x) else None
        optimizer.step()
    return torch.stack([x, *optimizer.averaged()])


def faults(rank, group):
    """The message of each mistake that only rank 2 makes, and whether x came through unchanged."""
    messages = []

    def attempt(action):
        try:
            action()
        except InputError as error:
            messages.append(str(error))

    last, x = rank == 2, torch.full((SHARDS[rank],), 0.05)
    attempt(lambda: ExpNUM([x], lr=-1 if last else 1, process_group=group))
    attempt(lambda: ExpNUM([x], lr=1, cap=2 if last else 1, process_group=group))
    optimizer = ExpNUM([x], lr=1, process_group=group)
    attempt(lambda: optimizer.add_param_group({"params": [x.clone()], "dim": 0 if last else None}))
    x.grad = torch.full_like(x, torch.nan if last else 1)
    attempt(optimizer.step)
    x.grad = torch.ones_like(x)
    optimizer.param_groups[0]["lr"] = 2 if last else 1
    attempt(optimizer.step)
    too_much = torch.full_like(x, 0.11)  # within the cap on each rank, but not in all
    too_much.grad = x.grad
    attempt(ExpNUM([too_much], lr=1, process_group=group).step)
    return messages, bool((x == 0.05).all()) and not optimizer.state


def work(rank, folder):
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, len(SHARDS), rank)
    mine = slice(sum(SHARDS[:rank]), sum(SHARDS[: rank + 1]))
    results = [optimize(*case, mine, dist.group.WORLD) for case in CASES]
    torch.save([results, *faults(rank, dist.group.WORLD)], f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def test_ranks_share_one_simplex_and_one_error(tmp_path, pytestconfig):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.optim.test_process_group", str(tmp_path)]
    subprocess.run(command, env=environment, cwd=pytestconfig.rootpath, check=True, timeout=300)
    results, messages, unchanged = zip(
        *(torch.load(tmp_path / f"{rank}.pt") for rank in range(len(SHARDS))), strict=True
    )

    for case, *shards in zip(CASES, *results, strict=True):
        torch.testing.assert_close(torch.cat(shards, 1), optimize(*case), rtol=1e-12, atol=1e-15)
    assert messages[0] == messages[1] == messages[2]
    expected = ["rank 2: lr", "same options", "rank 2: With", "non-finite", "same on", "above cap"]
    for message, words in zip(messages[0], expected, strict=True):
        assert words in message
    assert all(unchanged)


if __name__ == "__main__":
    ExpNUM([torch.ones(1)], lr=1)  # the first optimizer imports much of torch: do so once
    torch.multiprocessing.start_processes(work, (sys.argv[1],), len(SHARDS), start_method="fork")
