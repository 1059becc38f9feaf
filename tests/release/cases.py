"""The objects behind the fixtures, and how each is put to use. Public names only."""

import tempfile
from math import inf
from pathlib import Path

import networkx as nx
import torch

import torchnum
from torchnum.utilities import AlphaFair, PiecewiseLinear, ShiftedLog


def ring(links, sessions, paths, alpha):
    """Sessions with `paths` arcs of a ring each, and uneven capacities, weights and demands."""
    arcs = [
        [(5 * path + hop) % links for hop in range(1 + path % 3)]
        for path in range(sessions * paths)
    ]
    return torchnum.Problem.from_paths(
        arcs,
        [1 + (7 * link % 11) / 3 + link / 5 for link in range(links)],
        session=[path // paths for path in range(len(arcs))],
        weight=[1 + (3 * session % 7) / 4 for session in range(sessions)],
        demand=[0.3 if session % 5 == 4 else inf for session in range(sessions)],
        alpha=alpha,
    )


def problem():
    return ring(6, 5, 2, [1, 2, 0.5, 1, 2])


def network():
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        [("a", "b", 4), ("b", "c", 2), ("a", "c", 1), ("c", "Zürich", 3)], weight="capacity"
    )
    return torchnum.Network.from_networkx(graph)


def optimizer(kind, **options):
    return kind([torch.nn.Parameter(torchnum.barycenter(4, 2.0).double())], cap=2.0, **options)


def descend(optimizer):
    (x,) = optimizer.param_groups[0]["params"]

    def closure():
        optimizer.zero_grad()
        loss = (x - torch.linspace(-1, 2, 4)).square().sum()
        loss.backward()
        return loss

    for _ in range(3):
        optimizer.step(closure)
    return [x.detach().clone(), *optimizer.averaged()]


def evaluate(objective):
    x = torch.linspace(0, 3, 10, dtype=torch.float64, requires_grad=True)
    value = objective(x)
    return [value.detach(), *torch.autograd.grad(value, x)]


def differentiate(layer):
    weight = torch.linspace(1, 2, 5, dtype=torch.float64, requires_grad=True)
    rates = layer(weight=weight)
    return [rates.detach(), *torch.autograd.grad(rates.square().sum(), weight)]


def read_solution(solution):
    figures = [solution.utility, solution.dual_bound, solution.iterations, solution.status.value]
    history = [[check.iteration, check.utility, check.gap] for check in solution.history]
    return [solution.rates, solution.path_rates, solution.prices, solution.loads, figures, history]


def read_problem(problem):
    rates = torchnum.solve(problem, tol=1e-10).rates
    return [problem.capacity, problem.weight, problem.demand, problem.alpha, problem.session, rates]


def read_network(network):
    return [list(network.nodes.labels), *read_problem(torchnum.route(network, paths=2))]


def used(thing, use):
    use(thing)
    return thing


def with_listed_paths():
    network = torchnum.read_network("tests/io/samples/triangle.txt", default_capacity=5)
    assert network.paths is not None
    return network


def saturating(rates):
    """A utility that pickles name, so it stays here. Its values round alike on every machine."""
    return -1 / (rates + 1)


def with_policies(*names, paths=2, alpha=1):
    plain = ring(7, 9, paths, alpha)
    tier = [session % 3 for session in range(9)]
    policies = {
        "minimum": {"minimum": [0, 0.9, 0, 0, 0.1, 0, 0, 0.7, 0]},
        "tier": {"tier": tier, "demand": [(0.9, 1.5, 9)[each] for each in tier]},
        "cost": {"cost": [(1 + 3 * path % 5) / 16 for path in range(plain.num_paths)]},
        "alpha-fair": {"utility": AlphaFair(2)},
        "learned-alpha": {"utility": AlphaFair(torch.tensor(2.0, requires_grad=True))},
        "shifted-log": {"utility": ShiftedLog([(1 + session) / 4 for session in range(9)])},
        "piecewise-linear": {"utility": PiecewiseLinear([0.5, 2, 4], [2, 4, 4.5])},
        "function": {"utility": saturating},
    }
    return plain.replace(**{key: value for name in names for key, value in policies[name].items()})


def bounded(problem):
    return problem.replace(demand=[1 + 5 * each % 7 / 2 for each in range(problem.num_sessions)])


def mesh():
    graph = nx.circulant_graph(8, [1, 3])
    for index, edge in enumerate(sorted(graph.edges)):
        graph.edges[edge].update(capacity=1 + 7 * index % 11 / 3, weight=1 + index % 5 / 4)
    demands = {(a, (a + b) % 8): 1 + (3 * a + b) % 7 / 2 for a in range(8) for b in (2, 5)}
    return torchnum.Network.from_networkx(graph, demands)


def read_texts(read, demands):
    links = "source,target,capacity\nA,B,10\nB,C,8\nA,C,5\nC,Zürich,7\n"
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch, "links.csv"), Path(scratch, "demands.csv")
        for file, text in zip(files, (links, demands), strict=True):
            file.write_text(text, encoding="utf-8")
        return read(*files)


def classes():
    rows = "voice,A,C,2,0,0\nvideo,A,Zürich,6,0,1\nbulk,B,C,20,1,2\nbackup,A,C,9,0.5,2\n"
    return read_texts(torchnum.read_network, "name,source,target,demand,minimum,tier\n" + rows)


def series():
    rows = "09:00,A,C,4\n10:00,A,C,17\n10:00,B,A,3\n11:00,A,Zürich,9\n11:00,B,C,2\n"
    return read_texts(torchnum.read_series, "time,source,target,demand\n" + rows)


def batch(solver, problem, last=3, **options):
    scales = torch.tensor([[1], [0.5], [2], [last]])
    return solver(problem, capacity=scales * problem.capacity, **options)


def infeasible():
    try:
        torchnum.solve(ring(6, 5, 1, 1).replace(demand=inf, minimum=9))
    except torchnum.InfeasibleError as error:
        return error
    raise AssertionError("the minimums fit")


def near(value):
    """Mark a value that is solved for anew, and so need only agree to the solver's accuracy."""
    return {"near": value}


def answer(problem, solution):
    """The part of a solution on which all optimal ones agree."""
    if isinstance(solution, torchnum.Balance):
        return near(solution.utilisation)
    linear = isinstance(problem.utility, PiecewiseLinear) or not problem.alpha.all()
    return near(solution.utility if linear else solution.rates)


def read_whole_problem(problem):
    names = "capacity", "weight", "demand", "alpha", "session", "minimum", "tier", "cost"
    solution = torchnum.solve(problem, tol=1e-6)
    utility = getattr(problem.utility, "__name__", type(problem.utility).__name__)
    stored = [getattr(problem, name) for name in names]
    return [*stored, utility, solution.status.value, answer(problem, solution)]


def read_whole_solution(solution):
    own = [getattr(solution, name, None) for name in ("utilisation", "lower_bound")]
    about = [type(solution).__name__, solution.method, solution.gap]
    tiers = [list(tier) for tier in solution.tiers]
    return [*read_solution(solution), *own, *about, tiers, list(solution.flows or ())]


def read_batch(results):
    rows = [read_whole_solution(results[i]) for i in range(len(results)) if i not in results.errors]
    status = [each.value for each in results.status]
    return [results.rates, results.prices, results.gap, status, list(results.errors), rows]


def read_whole_network(network):
    return [list(network.nodes.labels), *read_whole_problem(torchnum.route(network, paths=2))]


def read_series(series):
    return [list(series.times), series.demand.tolist(), read_whole_network(series[1])]


def read_report(report):
    figures = [[name, values.tolist()] for name, values in report.figures.items()]
    return [list(report.names), [each.value for each in report.status], figures]


def read_error(error):
    return [[int(link) for link in error.links], float(error.fraction)]


def differentiate_all(layer):
    """The rates, and their gradients by the weights and by the layer's own parameters."""
    weight = torch.linspace(1, 2, 9, dtype=torch.float64, requires_grad=True)
    rates = layer(weight=weight)
    gradients = torch.autograd.grad(rates.square().sum(), [weight, *layer.parameters()])
    return [near(each) for each in (rates.detach(), *gradients)]


def learning_layer(shift=0.5):
    utility = ShiftedLog(torch.nn.Parameter(torch.full((9,), shift, dtype=torch.float64)))
    return torchnum.NUMLayer(with_policies().replace(utility=utility))


def evaluate_all(objective):
    x = torch.linspace(0.1, 1, 18, dtype=torch.float64, requires_grad=True)
    value = objective(x)
    return [value.detach(), *torch.autograd.grad(value, x)]


def segmented(kind, **options):
    x = torch.nn.Parameter(torch.full((4,), 0.5, dtype=torch.float64))
    return kind([x], cap=2.0, segments=torch.tensor([0, 1, 1, 0]), **options)


def training(problem, method="exp-num", penalty=0):
    """A model, its optimizer, and the weight of a term that the loop adds."""
    model = torchnum.NUMModel(problem, method=method)
    kind = torchnum.PGA if method == "pga" else torchnum.ExpNUM
    return model, kind(model.parameters(), lr=1.0, maximize=True), penalty


def train(loop, steps=23):
    """By default it stops between two of the updates that refit the steps."""
    model, optimizer, penalty = loop
    for _ in range(steps):
        optimizer.zero_grad()
        (model() - penalty * model.rates.square().sum() if penalty else model()).backward()
        optimizer.step()
        model.update()


def finish_training(loop):
    model = loop[0]
    saved = [model.path_rates.detach().clone(), model.prices.clone(), model.solution().iterations]
    train(loop, 300)
    return [*saved, near(model.solution().rates)]


def state_of(thing):
    """What a user would give `torch.save` for a module, an optimizer or a training loop."""
    if isinstance(thing, tuple):
        return [each.state_dict() for each in thing[:2]]
    if isinstance(thing, torch.optim.Optimizer):
        return [thing.param_groups[0]["params"][0].detach(), thing.state_dict()]
    return thing.state_dict()


def restore(thing, state):
    if isinstance(thing, tuple):
        for each, own in zip(thing[:2], state, strict=True):
            each.load_state_dict(own)
    elif isinstance(thing, torch.optim.Optimizer):
        thing.param_groups[0]["params"][0].detach().copy_(state[0])
        thing.load_state_dict(state[1])
    else:
        thing.load_state_dict(state)
    return thing
