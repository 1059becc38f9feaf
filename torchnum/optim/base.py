"""What the optimizers share: checked groups, a versioned state, and the mirror step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchnum.collectives import Ranks
from torchnum.devices import widest_float
from torchnum.errors import InputError
from torchnum.internals import without_compiler
from torchnum.optim import compiled
from torchnum.optim.options import check_group, check_reserved, positive
from torchnum.optim.simplex import simplices
from torchnum.optim.survey import Survey, survey, validate

FORMAT_VERSION = 1
SEGMENTED_VERSION = 2  # of a group with `segments`, which a reader of version 1 would ignore


@dataclass
class _Uncast:
    """Hides a tensor from `Optimizer.load_state_dict`, which would cast a sum to float32."""

    tensor: Tensor


class SimplexOptimizer(Optimizer):
    """An optimizer whose parameter groups are capped simplices."""

    _state_keys: ClassVar[frozenset[str]]

    def __init__(self, params: ParamsT, defaults: dict[str, Any], *, validate: bool) -> None:
        self._validate = validate
        super().__init__(params, {**defaults, "format_version": FORMAT_VERSION})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a simplex, which may have its own options."""
        without_compiler(Optimizer.add_param_group)(self, param_group)
        try:
            self._check_group(self.param_groups[-1])
        except InputError:
            self.param_groups.pop()
            raise

    def _check_group(self, group: dict[str, Any]) -> None:
        check_group(group)
        check_reserved(group["params"], type(self))
        group["format_version"] = (
            FORMAT_VERSION if group.get("segments") is None else SEGMENTED_VERSION
        )

    def state_dict(self) -> dict[str, Any]:
        """The state and the options, in a form that `torch.load(weights_only=True)` reads."""
        saved = super().state_dict()
        for group in saved["param_groups"]:  # a schedule written in NumPy leaves its scalars here
            group.update({k: v.item() for k, v in group.items() if isinstance(v, np.generic)})
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from a copy of `state_dict`. One that does not fit changes nothing."""
        with self.register_load_state_dict_pre_hook(lambda _, saved: self._admit(saved)):
            super().load_state_dict(state_dict)

    def _admit(self, saved: dict[str, Any]) -> dict[str, Any]:
        groups = saved.get("param_groups", [{}])
        versions = [group.get("format_version") for group in groups]
        if any(version not in (FORMAT_VERSION, SEGMENTED_VERSION) for version in versions):
            raise InputError(
                f"state_dict has format version {versions[0]!r}, and this torchnum reads version "
                f"{FORMAT_VERSION} or {SEGMENTED_VERSION}. Load it with the optimizer and the "
                "release that saved it."
            )
        misfit = InputError(
            f"state_dict does not fit this {type(self).__name__}: it was saved by another "
            "optimizer, or for other parameters. Build the optimizer as it was when saved."
        )
        if [len(g["params"]) for g in groups] != [len(g["params"]) for g in self.param_groups]:
            raise misfit
        state = {}
        for theirs, ours in zip(groups, self.param_groups, strict=True):
            if not self.defaults.keys() - {"differentiable", "segments"} <= theirs.keys():
                raise misfit
            for key, param in zip(theirs["params"], ours["params"], strict=True):
                entry = saved["state"].get(key, {})
                if not entry.keys() <= self._state_keys or not self._fits(entry, param):
                    raise misfit
                state[key] = {
                    name: _Uncast(_copy_to(value, param.device))
                    if isinstance(value, Tensor)
                    else value
                    for name, value in entry.items()
                }
            self._check_group({**theirs, "params": ours["params"]})
        return {**saved, "state": {key: entry for key, entry in state.items() if entry}}

    def _fits(self, entry: dict[str, Any], param: Tensor) -> bool:
        """Whether a saved entry was made for a parameter of this shape."""
        raise NotImplementedError

    def _asks_for_state(self, surveys: list[Survey]) -> bool:
        """Whether a first step has only zero gradients.

        `torch.distributed.checkpoint` takes such a step, at `lr=0`, to make the state appear.
        """
        slopes = (end for found in surveys for end in (found.grad_min, found.grad_max))
        return not self.state and bool(surveys) and not any(slope.any() for slope in slopes)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_validate": self._validate}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in (self.defaults, *self.param_groups):
            group.setdefault("segments", None)
        for entry in self.state.values():
            entry.update({k: v.tensor for k, v in entry.items() if isinstance(v, _Uncast)})


class MirrorOptimizer(SimplexOptimizer):
    """Mirror descent with a running mean. A subclass supplies the geometry, in `_prox`."""

    _interior: ClassVar[bool]  # whether the geometry needs every coordinate above zero
    _state_keys = frozenset({"step", "sum", "carry", "slack"})

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        cap: float = 1.0,
        dim: int | None = None,
        segments: Any = None,
        equality: bool = False,
        maximize: bool = False,
        differentiable: bool = False,
        process_group: Any = None,
        validate: bool = True,
    ) -> None:
        self._ranks = Ranks(process_group)
        self._building = True
        defaults = {
            "lr": lr,
            "cap": cap,
            "dim": dim,
            "segments": segments,
            "equality": equality,
            "maximize": maximize,
            "differentiable": differentiable,
        }
        with self._same_on_all_ranks():
            super().__init__(params, defaults, validate=validate)
        self._building = False

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a simplex, which may have its own options. With a process group, on all ranks."""
        if self._building:
            return super().add_param_group(param_group)
        known = len(self.param_groups)
        try:
            with self._same_on_all_ranks():
                super().add_param_group(param_group)
        except InputError:
            del self.param_groups[known:]
            raise

    @contextmanager
    def _same_on_all_ranks(self) -> Iterator[None]:
        """Raise on all ranks if the block fails on one, or leaves other options there."""
        with self._ranks.together():
            try:
                yield
            except (TypeError, ValueError) as error:  # how torch itself refuses parameters
                if self._ranks.shared:
                    raise InputError(str(error)) from error
                raise
        settings = [_shared_settings(group) for group in self.param_groups]
        self._ranks.agree({"the parameter groups": settings}, "Give every rank the same options.")

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if self._ranks.shared and (
            group["dim"] is not None or group["differentiable"] or not group["params"]
        ):
            raise InputError(
                "With process_group, each group is one simplex over all ranks: leave out dim, "
                "segments and differentiable, and give a rank with no share a parameter of "
                "length 0."
            )

    def _fits(self, entry: dict[str, Any], param: Tensor) -> bool:
        return not entry or ("sum" in entry and entry["sum"].shape == param.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_ranks": self._ranks, "_building": False}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what `closure` returned, if there is one.

        Raises:
            InputError: A parameter is outside its set, or a gradient is not finite. No
                parameter and no state has changed.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.set_grad_enabled(self.defaults["differentiable"]):
            surveys = [s for s in map(survey, simplices(self.param_groups, self._ranks)) if s]
            if closure is None and self._is_paused() and self._asks_for_state(surveys):
                for found in surveys:
                    self._begin(found)
                return loss
            if self.defaults["differentiable"]:
                _require_recordable(surveys)
            if self._validate:
                for group in self.param_groups:  # a scheduler or the user may have changed them
                    positive("lr", group["lr"], or_zero=True)
                    positive("cap", group["cap"])
                validate(surveys, interior=self._interior)
            for found in surveys:
                group = found.simplex.group
                for param in found.simplex.params:
                    self._accumulate(param)
                point = self._prox(found, group["lr"] if group["maximize"] else -group["lr"])
                found.simplex.write(point, found.moving)
        return loss

    def _prox(self, found: Survey, rate: float | Tensor) -> Tensor:
        """Where a step of `rate` times the gradient leads. It may overwrite `found.x`."""
        raise NotImplementedError

    def _is_paused(self) -> bool:
        """Whether every `lr` has been set to 0 since the optimizer was built."""
        rates = [group["lr"] for group in self.param_groups]
        return all(map(_is_zero, rates)) and not _is_zero(self.defaults["lr"])

    def _begin(self, found: Survey) -> None:
        """Make the state as it is before any step."""
        for param in found.simplex.params:
            self._mean_of(param)

    def _mean_of(self, param: Tensor) -> dict[str, Any]:
        state = self.state[param]
        if "sum" not in state or state["sum"].shape != param.shape:  # resized, as by NUMModel.set
            # In float32, a sum of a million terms would have no digit left for the next one.
            state["step"] = 0
            state["sum"] = param.new_zeros(param.shape, dtype=widest_float(param.device))
            if state["sum"].dtype != torch.float64:
                state["carry"] = torch.zeros_like(state["sum"])
        return state

    def _accumulate(self, param: Tensor) -> None:
        state = self._mean_of(param)
        state["step"] += 1
        if state["sum"].dtype != torch.float64:  # Kahan's sum, on a device that has no float64
            term = param - state.get("carry", 0)
            total = state["sum"] + term
            state["sum"], state["carry"] = total, ((total - state["sum"]) - term).detach()
        elif param.dtype != torch.float64 and compiled.suits(state["sum"], param):
            compiled.kernels().accumulate(state["sum"].numpy().ravel(), param.numpy().ravel())
        else:
            state["sum"].add_(param)

    def averaged(self) -> list[Tensor]:
        """The mean of the points that steps were taken from, one new tensor per parameter.

        This is the paper's x̄: it includes the start and leaves out the latest update. Before
        the first step it is the start. `optimizer.state.clear()` begins a new mean.
        """
        with torch.set_grad_enabled(self.defaults["differentiable"] and torch.is_grad_enabled()):
            return [
                (state["sum"] / state["step"]).to(param.dtype)
                if (state := self.state.get(param)) and state["step"]
                else param.clone()
                for group in self.param_groups
                for param in group["params"]
            ]


def _is_zero(lr: float | Tensor) -> bool:
    """As far as that shows without waiting for an accelerator."""
    return (not isinstance(lr, Tensor) or lr.device.type == "cpu") and bool(lr == 0)


def _copy_to(tensor: Tensor, device: torch.device) -> Tensor:
    if tensor.dtype == torch.float64:
        tensor = tensor.to(widest_float(device))
    return tensor.to(device, copy=True)


def _require_recordable(surveys: list[Survey]) -> None:
    if any(param.is_leaf and param.requires_grad for found in surveys for param in found.moving):
        raise InputError(
            "With differentiable=True, autograd cannot record a step on a leaf that requires "
            "grad. Optimize param.clone() instead. No step was taken."
        )


def _shared_settings(group: dict[str, Any]) -> dict[str, Any]:
    """What the ranks must agree on. `lr` is compared at every step."""
    dtypes = {str(param.dtype) for param in group["params"]}
    return {name: group[name] for name in ("cap", "equality", "maximize")} | {"dtype": dtypes}
