"""The network utility maximization problem."""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import Any, Literal

import torch
from torch import Tensor

from torchnum import memory
from torchnum.devices import require_float64
from torchnum.errors import InputError
from torchnum.internals import may_be_transformed
from torchnum.model.batches import as_operand, as_vectors, batch_shape, require_amounts
from torchnum.model.by_session import session_shares, session_softmax, session_sums
from torchnum.model.capabilities import Capability
from torchnum.model.constants import require_tracked
from torchnum.model.edits import Snapshot, Watch
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import (
    as_array,
    as_incidence,
    as_indices,
    as_vector,
    incidence_of_paths,
)
from torchnum.model.parametric import Parametric
from torchnum.model.penalties.base import AnyPenalty, Penalty, parse_penalty
from torchnum.model.sparse import Csr
from torchnum.model.utility import AlphaFair, Utility

Device = torch.device | str | int
AnyUtility = Utility | Callable[[Tensor], Tensor]

_MAY_BE_INFINITE = ("capacity", "demand", "alpha")
_INCIDENCE_PARTS = "incidence.crow_indices()", "incidence.col_indices()", "incidence.values()"
_HIGHEST_TIER = 2**31 - 1


class Problem:
    """Sessions that share links over given paths:

        maximize    Σₛ wₛ·U(yₛ) − cost·x
        subject to  A·x ≤ c,  x ≥ 0,  minimumₛ ≤ yₛ = (the sum of x over the paths of s) ≤ Dₛ

    By default U(y) = y^(1−α) / (1−α), or log y at α = 1. A problem copies and validates its inputs,
    and `replace` gives one with other numbers. An edit in place of one of its tensors is either
    followed by the next solve, or refused with an error.

    Args:
        incidence: A, links × paths with entries ≥ 0: a torch tensor in any layout, a SciPy
            sparse array or a NumPy array.
        capacity: c, one per link or one for all. 0 is a failed link, `inf` never binds.
        weight: w, one per session or one for all; 1 by default.
        demand: D, the most that a session wants; `inf`, the default, for no bound.
        alpha: The fairness α ≥ 0, one per session or one for all. 0 maximizes throughput,
            1 is proportional fairness, and `inf` (for all sessions) is max-min fairness.
        minimum: A guaranteed rate, one per session or one for all; 0 by default.
        tier: A whole number, one per session or one for all. A lower tier is served first, in full.
        cost: The utility lost per unit of rate, one per path or one for all; 0 by default.
            With `paths="all"` it is one per link, and a path costs the sum over its links.
        utility: U, in place of `alpha`: one of `torchnum.utilities`, or an increasing concave
            torch function from the rates of all sessions to their utilities.
        penalty: A cost of each link's load, which takes the place of A·x ≤ c: one of
            `torchnum.penalties`, or a convex increasing torch function `(loads, capacity)`.
        session: The session of each path, in any order. By default each path is its own.
        num_sessions: Needed only if the last sessions have no path and no other argument
            tells their number.
        dtype: `torch.float64`, the default, or `torch.float32`.
        device: By default that of `incidence` or `capacity`.
    """

    _utility: AnyUtility | None = None  # also the value in pickles that have none
    _penalty: AnyPenalty | None = None  # likewise
    copied_learnables: frozenset[str] = frozenset()  # the inputs that required a gradient

    def __init__(
        self,
        incidence: Any,
        capacity: Any,
        *,
        weight: Any = None,
        demand: Any = None,
        alpha: Any = 1.0,
        minimum: Any = None,
        tier: Any = None,
        cost: Any = None,
        utility: AnyUtility | None = None,
        penalty: AnyPenalty | None = None,
        session: Any = None,
        num_sessions: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device | None = None,
    ) -> None:
        self._dtype = torch.float64 if dtype is None else dtype
        if self._dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype is {dtype}: use torch.float64 or torch.float32")
        if device is None:
            held = (x.device for x in (incidence, capacity) if isinstance(x, Tensor | Incidence))
            device = next(held, "cpu")
        if self._dtype == torch.float64:
            cure = "use dtype=torch.float32, and solve on the CPU"
            require_float64(torch.device(device), "this problem", cure)
        routes = incidence if isinstance(incidence, Incidence) else as_incidence(incidence)
        self._routes = routes.to(torch.device(device), self._dtype)
        self._check_orientation(capacity)
        self._note_learnables(incidence=incidence)

        per_session = {
            "weight": 1.0 if weight is None else weight,
            "demand": inf if demand is None else demand,
            "alpha": alpha,
        } | _given(minimum=minimum, tier=tier)
        self._assign_sessions(session, num_sessions, per_session)
        self._vectors: dict[str, Tensor] = {}
        self._snapshots = {"session": Snapshot.of(self._session)}
        self._set(capacity=capacity, **per_session, **_given(cost=cost))
        if utility is not None:
            self._set_utility(utility, alpha_given=bool((self.alpha != 1).any()))
        if penalty is not None:
            self._set_penalty(penalty)

    @classmethod
    def from_paths(cls, paths: Iterable[Sequence[int]], capacity: Any, **options: Any) -> "Problem":
        """Build a problem from the link indices of each path, best listed in travel order.

        `options` are the keywords of `Problem`.
        """
        shape = as_array("capacity", capacity).shape
        if isinstance(capacity, Tensor) and options.get("device") is None:
            options["device"] = capacity.device
        return cls(incidence_of_paths(paths, shape[0] if shape else None), capacity, **options)

    def replace(
        self,
        *,
        capacity: Any = None,
        weight: Any = None,
        demand: Any = None,
        alpha: Any = None,
        minimum: Any = None,
        tier: Any = None,
        cost: Any = None,
        utility: AnyUtility | None = None,
        penalty: AnyPenalty | Literal[0] | None = None,
    ) -> "Problem":
        """The same paths with other numbers. The prepared incidence is shared, not copied.

        `alpha` and `utility` replace each other. A 0 removes a minimum, tier, cost or penalty.
        """
        self.check_edits()
        numbers = _given(capacity=capacity, weight=weight, demand=demand, alpha=alpha)
        numbers |= _given(minimum=minimum, tier=tier, cost=cost)
        problem = self._copy()
        problem._set(**numbers)
        for name, vector in self._vectors.items():
            if name not in numbers and vector.stride() != (0,):  # an edit must reach only one
                problem._vectors[name] = own = vector.clone()
                problem._snapshots[name] = Snapshot(own, self._snapshots[name].copy)
        if utility is not None:
            problem._set_utility(utility, alpha_given=alpha is not None)
        elif alpha is not None:
            problem._utility = None
        if penalty is not None:
            problem._set_penalty(penalty)
        return problem

    def to(
        self, device: Device | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> "Problem":
        """The same problem on another device, in another precision, or both."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        self.check_edits()
        moved = Problem(
            self._routes,
            **self._vectors,
            utility=self._utility,
            penalty=self._penalty,
            session=self._session,
            num_sessions=self._num_sessions,
            dtype=self._dtype if dtype is None else dtype,
            device=device,
        )
        moved.copied_learnables = self.copied_learnables
        return moved

    def tilted(self, cost: Tensor) -> "Problem":
        """In float64, with further path costs of any sign, for use inside torchnum."""
        problem = self.to(torch.float64)
        problem._vectors["cost"] = total = problem.cost + cost
        problem._snapshots["cost"] = Snapshot.of(total)
        return problem

    def check_edits(self) -> None:
        """Validate what was edited in place, or refuse it, for use inside torchnum.

        Each solve reads the numbers afresh. The paths and sessions have layouts that are kept.
        """
        for name, snapshot in self._all_snapshots().items():
            if not snapshot.edited:
                continue
            cure = f"build the problem again, and change it with problem.replace({name}=...)"
            if name == "session" or name.startswith("incidence"):
                cause, cure = "the paths and sessions of a problem are fixed", "build a new Problem"
            elif name not in self._vectors or snapshot.copy.stride() == (0,):
                cause = "it is a single number that stands for all its entries"
            else:
                self._copy()._set(**{name: snapshot.tensor})  # raises unless they are valid
                self._snapshots[name] = Snapshot.of(snapshot.tensor)
                continue
            raise InputError(f"problem.{name} was edited in place, but {cause}: {cure}")

    def watch(self, holder: str, *, utility: bool = True) -> Watch:
        """For whatever keeps a prepared form of the problem, for use inside torchnum.

        Without `utility`, the parameters of that and of the penalty are free to change.
        """
        self.check_edits()
        own = {
            f"{part}.{name}": Snapshot.of(each)
            for part, held in (("utility", self._utility), ("penalty", self._penalty))
            if utility and isinstance(held, Parametric)
            for name, each in held.parameters().items()
        }
        return Watch(holder, self._all_snapshots() | own, self._all_snapshots)

    def loads(self, x: Any) -> Tensor:
        """The traffic on each link, from path rates of shape `(..., num_paths)`.

        Like `rates`, `path_prices` and `softmax`, it is differentiable, and keeps the leading
        dimensions and the precision of its argument (float32 at least).
        """
        return self._routes.product(self._per_path("x", x))

    def rates(self, x: Any) -> Tensor:
        """The rate of each session, from path rates of shape `(..., num_paths)`."""
        return session_sums(self._per_path("x", x), self._session, self._num_sessions)

    def path_prices(self, prices: Any) -> Tensor:
        """What a unit of rate pays along each path, from prices of shape `(..., num_links)`."""
        self._require_paths()
        prices = as_operand("prices", prices, self.num_links, "link", self._dtype, self.device)
        return self._routes.product(prices, transposed=True)

    def softmax(self, logits: Any) -> Tensor:
        """Split ratios that sum to 1 over each session's paths, from one logit per path.

        A logit of −inf closes its path. A session whose paths are all closed gets ratios of 0.
        """
        return session_softmax(self._per_path("logits", logits), self._session, self._num_sessions)

    def spread(self, split: Any, *, demand: Any = None, capacity: Any = None) -> Tensor:
        """The path rates that carry each demand in the ratios `split`, one for each path.

        A path over a link of capacity 0 gets nothing, and its session's other paths are scaled up,
        or share evenly if they all had 0. A session with no path left sends nothing. `demand` and
        `capacity` are by default the problem's own. All three may have leading batch dimensions.
        """
        split = self._per_path("split", split)
        demand = self._or_own("demand", demand, split, finite=True)
        capacity = self._or_own("capacity", capacity, split)
        batch_shape({"split": split, "demand": demand, "capacity": capacity})
        if not may_be_transformed():
            require_amounts("split", split, finite=True)
        failed = self._routes.product((capacity == 0).to(split.dtype), transposed=True)
        working = (failed == 0).to(split.dtype)
        shares = session_shares(split, working, self._session, self._num_sessions)
        return shares * demand.index_select(-1, self._session)

    def utilisation(self, x: Any, *, capacity: Any = None) -> Tensor:
        """Each link's load over its capacity, from path rates. It is 0 on a failed link."""
        loads = self.loads(x)
        capacity = self._or_own("capacity", capacity, loads)
        batch_shape({"x": loads, "capacity": capacity})
        return loads / torch.where(capacity > 0, capacity, inf)

    @property
    def routes(self) -> Incidence:
        """The incidence in its prepared form, for use inside torchnum."""
        return self._routes

    @property
    def incidence(self) -> Tensor:
        """A, as a sparse CSR tensor."""
        self._require_paths()
        routes, shown = self._routes, self._shown_incidence

        def build() -> Tensor:  # a copy, so that no edit reaches the products
            arrays = Csr._make(each.clone() for each in routes.csr(self._dtype)[0])
            shown.update(zip(_INCIDENCE_PARTS, map(Snapshot.of, arrays), strict=True))
            return arrays.tensor(self.num_paths)

        return routes.derived(("shown", self._dtype), build)

    @property
    def capacity(self) -> Tensor:
        return self._vectors["capacity"]

    @property
    def weight(self) -> Tensor:
        return self._vectors["weight"]

    @property
    def demand(self) -> Tensor:
        return self._vectors["demand"]

    @property
    def alpha(self) -> Tensor:
        return self._vectors["alpha"]

    @property
    def minimum(self) -> Tensor:
        return self._or_zeros("minimum", self.num_sessions, self.dtype)

    @property
    def tier(self) -> Tensor:
        return self._or_zeros("tier", self.num_sessions, torch.int64)

    @property
    def cost(self) -> Tensor:
        """One per path. With `paths="all"`, one per link, or empty if nothing has a cost."""
        return self._or_zeros("cost", self.num_paths, self.dtype)

    @property
    def utility(self) -> AnyUtility | None:
        """The utility that was given in place of `alpha`, if any."""
        return self._utility

    @property
    def penalty(self) -> AnyPenalty | None:
        """The cost of the links' loads, or None if their capacities are hard."""
        return self._penalty

    @property
    def capabilities(self) -> frozenset[Capability]:
        """What the problem has beyond the plain form, for use inside torchnum."""
        vectors, utility = self._vectors, self._utility
        present = (  # not a dict, since hashing an enum is slow and a solve asks often
            (Capability.MINIMUM, "minimum" in vectors and self.minimum.any()),
            (Capability.TIER, "tier" in vectors and (self.tier != self.tier[:1]).any()),
            (Capability.COST, "cost" in vectors and self.cost.any()),
            (Capability.UTILITY, isinstance(utility, Utility)),
            (Capability.FUNCTION, utility is not None and not isinstance(utility, Utility)),
            (Capability.PENALTY, self._penalty is not None),
            (Capability.ALL_PATHS, isinstance(self._routes, EveryPath)),
        )
        return frozenset([each for each, has in present if has])

    @property
    def is_max_min(self) -> bool:
        """Whether α is infinite, for use inside torchnum."""
        return self.num_sessions > 0 and float(self.alpha[0]) == inf

    @property
    def session(self) -> Tensor:
        return self._session

    @property
    def num_links(self) -> int:
        return self._routes.num_links

    @property
    def num_paths(self) -> int:
        return self._routes.num_paths

    @property
    def num_sessions(self) -> int:
        return self._num_sessions

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._routes.device

    def __repr__(self) -> str:
        worth = describe_alpha(self.alpha) if self._utility is None else f"utility={self._utility}"
        worth += "" if self._penalty is None else f", penalty={self._penalty}"
        paths = "'all'" if isinstance(self._routes, EveryPath) else self.num_paths
        return (
            f"Problem(links={self.num_links}, sessions={self.num_sessions}, "
            f"paths={paths}, {worth}, dtype={self.dtype}, device='{self.device}')"
        )

    def __getstate__(self) -> dict[str, Any]:
        self.check_edits()
        return {name: value for name, value in vars(self).items() if name != "_snapshots"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        held = {"session": self._session, **self._vectors}
        self._snapshots = {name: Snapshot.of(each) for name, each in held.items()}

    @property
    def _shown_incidence(self) -> dict[str, Snapshot]:
        """Kept with the routes, since every problem over them hands out the same tensor."""
        return self._routes.derived(("snapshots", self._dtype), dict)

    def _copy(self) -> "Problem":
        problem = object.__new__(type(self))
        vars(problem).update(vars(self))
        return problem

    def _all_snapshots(self) -> dict[str, Snapshot]:
        return self._snapshots | self._shown_incidence

    def _require_paths(self) -> None:
        if isinstance(self._routes, EveryPath):
            raise InputError(
                'a problem with paths="all" lists no paths: solve it and call paths_in_use, or '
                "route it over a number of paths"
            )

    def _per_path(self, name: str, value: Any) -> Tensor:
        self._require_paths()
        return as_operand(name, value, self.num_paths, "path", self._dtype, self.device)

    def _or_own(self, name: str, value: Any, like: Tensor, *, finite: bool = False) -> Tensor:
        own, per = self._vectors[name], "link" if name == "capacity" else "session"
        require_tracked(self.copied_learnables & {name}, {name: value}, "this call")
        values = own if value is None else as_vectors(name, value, len(own), per)
        if not may_be_transformed():
            require_amounts(name, values, finite=finite)
        return values.to(like)

    def _check_orientation(self, capacity: Any) -> None:
        links, paths = self.num_links, self.num_paths
        if 0 < paths != links and as_array("capacity", capacity).shape == (paths,):
            raise InputError(
                f"capacity has {paths} entries but incidence is {links} × {paths}: incidence must "
                "be links × paths, so either it is transposed or capacity has the wrong length"
            )

    def _assign_sessions(self, session: Any, count: int | None, vectors: dict[str, Any]) -> None:
        if session is None:
            owner, needed = torch.arange(self.num_paths, device="cpu"), self.num_paths
        else:
            indices = as_indices("session", session)
            if len(indices) != self.num_paths:
                raise InputError(
                    f"session has {len(indices)} entries: give one per path ({self.num_paths})"
                )
            owner, needed = torch.from_numpy(indices), int(indices.max(initial=-1)) + 1
            if count is None:
                shapes = (as_array(name, value).shape for name, value in vectors.items())
                count = max([needed, *(shape[0] for shape in shapes if len(shape) == 1)])
        count = needed if count is None else count
        if count < needed:
            raise InputError(f"num_sessions is {count}, but session {needed - 1} has a path")
        if count > self.num_paths:
            memory.require(32 * count, f"numbering sessions from 0 to {count - 1:,}")
        self._session, self._num_sessions = owner.to(self.device), int(count)

    def _set(self, **values: Any) -> None:
        self._vectors, self._snapshots = dict(self._vectors), dict(self._snapshots)
        self._note_learnables(**values)
        if isinstance(self._routes, EveryPath) and "cost" in values:
            self._snapshots.pop("cost", None)
            if not as_array("cost", values["cost"]).any():  # then `cost` is empty, like the paths
                del values["cost"]
                self._vectors.pop("cost", None)
        for name, value in values.items():
            self._vectors[name] = self._tiers(value) if name == "tier" else self._read(name, value)
            self._snapshots[name] = Snapshot.of(self._vectors[name])
        varies = "alpha" in values and self.alpha.stride() != (0,)
        if varies and self.alpha.isinf().any() and not self.alpha.isinf().all():
            raise InputError(
                "alpha mixes inf with finite values: max-min fairness holds for all sessions "
                "or for none"
            )
        if "minimum" in self._vectors and (above := self.minimum > self.demand).any():
            at = int(above.nonzero()[0])
            raise InputError(
                f"minimum[{at}] is {self.minimum[at]:g}, above that session's demand of "
                f"{self.demand[at]:g}: lower the minimum, or raise the demand"
            )

    def _note_learnables(self, **values: Any) -> None:
        learned = {name for name, each in values.items() if getattr(each, "requires_grad", False)}
        self.copied_learnables = self.copied_learnables.difference(values) | learned

    def _read(self, name: str, value: Any, dtype: torch.dtype | None = None) -> Tensor:
        links, paths = (self.num_links, "link"), (self.num_paths, "path")
        sizes = {"capacity": links, "cost": links if isinstance(self._routes, EveryPath) else paths}
        return as_vector(
            name,
            value,
            *sizes.get(name, (self.num_sessions, "session")),
            finite=name not in _MAY_BE_INFINITE,
            dtype=dtype or self.dtype,
            device=self.device,
        )

    def _tiers(self, value: Any) -> Tensor:
        tiers = self._read("tier", value, torch.float64)
        if (bad := (tiers != tiers.floor()) | (tiers > _HIGHEST_TIER)).any():
            at = int(bad.nonzero()[0])
            raise InputError(f"tier[{at}] is {tiers[at]:g}: it must be a whole number below 2³¹")
        return tiers.long()

    def _set_utility(self, utility: AnyUtility, *, alpha_given: bool) -> None:
        if alpha_given:
            raise InputError("alpha and utility both say what a rate is worth: give only one")
        if not (isinstance(utility, Utility) or callable(utility)) or isinstance(utility, type):
            raise InputError(
                f"utility is {utility!r:.60}: give one of torchnum.utilities with its parameters, "
                "such as ShiftedLog(1.0), or a torch function of the session rates"
            )
        if isinstance(utility, Utility):
            self._require_one_each(utility)
        if isinstance(utility, AlphaFair) and not utility.learnable:
            self._utility = None
            self._set(alpha=utility.alpha)
        else:
            self._utility = utility
            self._set(alpha=1.0)

    def _set_penalty(self, penalty: Any) -> None:
        if isinstance(penalty, str):  # as the command line gives it
            penalty = parse_penalty(penalty)
        elif isinstance(penalty, int | float) and penalty == 0:
            penalty = None
        elif not callable(penalty) or isinstance(penalty, type):
            raise InputError(
                f"penalty is {penalty!r:.60}: give one of torchnum.penalties with its parameters, "
                "such as Delay(1.0), or a torch function of the loads and the capacities"
            )
        for name, each in penalty.parameters().items() if isinstance(penalty, Penalty) else ():
            if each.shape not in ((), (self.num_links,)):
                raise InputError(
                    f"the penalty's {name} has shape {tuple(each.shape)}: give it once for all "
                    f"links, or once per link ({self.num_links})"
                )
        self._penalty = penalty

    def _require_one_each(self, utility: Utility) -> None:
        for name, each in utility.parameters().items():
            if each.dim() > utility.parameter_dims and len(each) != self.num_sessions:
                raise InputError(
                    f"the utility's {name} has shape {tuple(each.shape)}: give it once for all "
                    f"sessions, or once per session ({self.num_sessions})"
                )

    def _or_zeros(self, name: str, size: int, dtype: torch.dtype) -> Tensor:
        if name in self._vectors:
            return self._vectors[name]
        if name not in self._snapshots:  # kept, or an edit of it would be lost without a word
            with torch.inference_mode(False):
                zeros = torch.zeros((), dtype=dtype, device=self.device).expand(size)
            self._snapshots[name] = Snapshot.of(zeros)
        return self._snapshots[name].tensor


def describe_alpha(alpha: Tensor) -> str:
    """For a repr: the one α, or the range of several."""
    if alpha.is_meta or not len(alpha):
        return "alpha=?"
    low, high = (float(end) for end in torch.aminmax(alpha.detach()))
    return f"alpha={low:g}" if low == high else f"alpha={low:g} to {high:g}"


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
