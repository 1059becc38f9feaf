"""Short uses of each part of torchnum. Each takes a device, and gives tensors that live there."""

import tempfile
from functools import partial
from math import inf
from pathlib import Path

import torch

import torchnum
from tests.solver_parts import METHODS, find_method
from torchnum.penalties import Delay
from torchnum.utilities import ShiftedLog

BRIEFLY = {"max_iter": 10, "backend": "torch"}


def several_paths(device, **options):
    paths, capacity = [[0], [1], [0, 1], [1, 2], [2], [3]], [1, 2, 1.5, 0]
    options = {"session": [1, 0, 0, 2, 3, 3], "demand": [9, 9, 0.2, 9], **options}
    return torchnum.Problem.from_paths(paths, capacity, **options).to(device)


def one_path(device, **options):
    return torchnum.Problem([[1, 0.5, 0], [0, 1, 1]], [1, 2], **options).to(device)


def method(name, device):
    problem = one_path(device) if "dual-gradient" in name else several_paths(device)
    return [torchnum.solve(problem, method=name, **BRIEFLY | {"max_iter": 3}).path_rates]


def solve(device, build=several_paths, **options):
    solution = torchnum.solve(build(device, **options), **BRIEFLY)
    return [solution.rates, solution.prices]


def balance(device):
    return [torchnum.balance(several_paths(device), **BRIEFLY).loads]


def batch(device):
    problem = several_paths(device)
    demand = torch.stack([problem.demand, problem.demand / 20])
    return [torchnum.batch.solve(problem, demand=demand, **BRIEFLY).rates]


def deploy(device):
    problem = several_paths(device)
    fitted = torchnum.deploy.robust(problem, torch.stack([problem.demand, problem.demand / 2]))
    moved = torchnum.deploy.reroute(problem, fitted.split, limit=100)
    return [fitted.split, fitted.utilisation, moved.split]


def files(device):
    problem = several_paths(device)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for max_iter in (0, 10):
            options = {"checkpoint": folder / "state", "log_dir": folder, "max_iter": max_iter}
            solution = torchnum.solve(problem, **BRIEFLY | options)
        torchnum.write_results(problem, solution, folder / "tables")
        torchnum.save(solution, folder / "solution")
        with torchnum.Logger(folder, problem) as logger:
            logger.log(0, solution.path_rates, solution.prices, force=True)
        start = torchnum.load(folder / "solution")
    return [torchnum.solve(problem, warm_start=start, max_iter=0, backend="torch").rates]


def layer(device, dtype=None):
    problem = one_path(device, dtype=dtype)
    module, capacity = torchnum.NUMLayer(problem), problem.capacity.clone().requires_grad_()
    outputs = [each(capacity=capacity) for each in (module, module.prices, module.utility)]
    return [*outputs, *torch.autograd.grad(sum(each.sum() for each in outputs), capacity)]


def model(device):
    module = torchnum.NUMModel(several_paths("cpu")).to(device)
    optimizer = torchnum.ExpNUM(module.parameters(), lr=1.0, maximize=True)
    for _ in range(11):
        optimizer.zero_grad()
        (module() - module.rates.square().sum()).backward()
        optimizer.step()
        module.update()
    module.load_state_dict(module.state_dict())
    return [module.path_rates, module.prices, module.solution().rates]


def allocator(device):
    live = torchnum.Allocator(several_paths(device))
    live.solve()
    live.remove(live.ids[:1])
    live.add([[0]], weight=live.problem.weight[:1])
    live.load_state_dict(live.state_dict())
    return [live.solve().rates]


def optimizer(kind, device, dtype=torch.float64):
    problem = several_paths(device, dtype=dtype)
    objective = torchnum.NUMObjective(several_paths("cpu", dtype=dtype), q=2).to(device)
    ratios = problem.softmax([0, 1, 2, 3, 4, 5]).div(2).requires_grad_()
    scale = torchnum.barycenter(2, 1, dtype=dtype, device=device).requires_grad_()
    groups = [{"params": [ratios], "segments": problem.session}, {"params": [scale]}]
    options = {} if kind is torchnum.AcceleratedExpNUM else {"lr": 0.1}
    stepper = kind(groups, maximize=True, **options)

    def closure():
        stepper.zero_grad()
        crowding = problem.path_prices(problem.loads(ratios)) @ ratios
        (objective(ratios * scale[0], demand=[[0.1], [1]]).sum() - crowding).backward()

    for _ in range(3):
        stepper.step(closure)
        stepper.load_state_dict(stepper.state_dict())
    return [ratios, scale, *stepper.averaged()]


OPTIMIZERS = {
    kind.__name__: partial(optimizer, kind)
    for kind in (torchnum.ExpNUM, torchnum.PGA, torchnum.AcceleratedExpNUM)
}
USES = {
    **{name: partial(method, name) for name in METHODS if not find_method(name)[1].needs_kernels},
    **OPTIMIZERS,
    **{use.__name__: use for use in (allocator, balance, batch, deploy, files, layer, model)},
    "mixed alpha in float32": partial(solve, alpha=[0, 1, 2, 0.5], dtype=torch.float32),
    "max-min": partial(solve, alpha=inf),
    "max-min on one path": partial(solve, build=one_path, alpha=inf),
    "minimum and cost": partial(solve, minimum=0.1, cost=0.2, utility=ShiftedLog(0.5)),
    "a penalty with a pole": partial(solve, minimum=0.1, penalty=Delay([1, 2, 0, 1])),
    "a function as the penalty": partial(solve, build=one_path, penalty=lambda z, c: z**2 / c),
    "tiers": partial(solve, tier=[0, 1, 0, 1]),
    "a function as the utility": partial(solve, build=one_path, utility=torch.sqrt),
}
