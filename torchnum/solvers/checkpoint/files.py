"""A solve's state on disk, whole at every moment, on one process or many.

Rank 0 keeps its state in the file that the user names. Each other rank has two places beside it,
and writes to the one that rank 0's file does not point to. Rank 0 writes last, so replacing its
file is the single step that moves all ranks from one checkpoint to the next.
"""

import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.model.problem import Problem
from torchnum.solvers.checkpoint.fingerprint import fingerprint
from torchnum.solvers.formulation.instance import Instance
from torchnum.storage import (
    Archive,
    StrPath,
    check_destination,
    read_archive,
    remove_drafts,
    write_archive,
)

KIND, VERSION = "checkpoint", 2
_TENSOR = "$array"  # {_TENSOR: name} stands in the header for an array of the archive

State = dict[str, Any]


class Checkpoint:
    """The checkpoint at `path` of this rank's `instance`. All ranks make the same calls."""

    def __init__(self, path: StrPath, every: float, instance: Instance, method: str) -> None:
        self.path, self.every, self.method, self.ranks = Path(path), every, method, instance.ranks
        self.parts, self.ignored = fingerprint(instance.problem), instance.session_term.ignores
        self.device = instance.problem.device
        self.slot = 0  # where the other ranks have the current checkpoint
        self.saved_at = time.perf_counter()
        self.warned = False

    @property
    def due(self) -> bool:
        return time.perf_counter() - self.saved_at >= self.every

    def restore(self, load: Callable[[State], None]) -> None:
        """Pass the saved state to `load`, if there is one. A refusal changes no file."""
        ranks, archive = self.ranks, None
        with ranks.together():
            if ranks.rank == 0 and os.path.isfile(self.path):
                archive = self._read(self.path)
            if commit := ranks.exchange(archive and archive.metadata["commit"])[0]:
                self.slot = commit["slot"]
                archive = archive or self._read_part(commit)
            for slot in (0, 1):
                check_destination(self._file(slot))
        if archive is not None:
            try:
                load(_unpack(archive.metadata["state"], archive.arrays, self.device))
            except (KeyError, TypeError, ValueError) as error:
                raise self._damaged(self._file(self.slot), error) from None
        for slot in (0, 1):
            remove_drafts(self._file(slot))
        self.saved_at = time.perf_counter()

    def save(self, state: State) -> None:
        """A full disk costs a warning, and neither the solve nor the last checkpoint."""
        ranks, slot, arrays = self.ranks, 1 - self.slot, dict[str, np.ndarray]()
        metadata = {
            "method": self.method,
            "ranks": ranks.size,
            "problem": self.parts,
            "commit": {"slot": slot, "token": ranks.exchange(secrets.token_hex(8))[0]},
            "state": _pack(state, arrays, {}),
        }
        try:
            for my_turn in (ranks.rank > 0, ranks.rank == 0):
                with ranks.together():
                    if my_turn:
                        write_archive(self._file(slot), Archive(KIND, VERSION, metadata, arrays))
        except (InputError, OSError) as error:
            if not self.warned:
                ranks.warn(f"cannot save the checkpoint {self.path} ({error}); the solve goes on")
            self.warned = True
        else:
            if ranks.rank > 0:
                with suppress(OSError):
                    self._file(self.slot).unlink()
            self.slot = slot
        self.saved_at = time.perf_counter()

    def _file(self, slot: int) -> Path:
        rank = self.ranks.rank
        return Path(f"{self.path}.rank{rank}{'ab'[slot]}") if rank else self.path

    def _read_part(self, commit: dict[str, Any]) -> Archive:
        file = self._file(commit["slot"])
        if not file.exists():
            raise self._refusal(f"lacks its part {file}", "Restore that file")
        archive = self._read(file)
        if archive.metadata["commit"] != commit:
            raise self._refusal(f"and its part {file} were not saved together", "Restore both")
        return archive

    def _read(self, file: Path) -> Archive:
        archive = read_archive(file, {KIND: VERSION})
        match archive.metadata:
            case {
                "method": str(method),
                "ranks": int(ranks),
                "problem": dict(problem),
                "commit": {"slot": 0 | 1},
            }:
                self._require_same(method, ranks, problem)
                return archive
        raise self._damaged(file, "its header is incomplete")

    def _require_same(self, method: str, ranks: int, problem: dict[str, str]) -> None:
        if ranks != self.ranks.size:
            saved = f"{ranks} process{'es' * (ranks > 1)}"
            raise self._refusal(f"was saved by {saved}, not {self.ranks.size}", f"Run on {saved}")
        other = [each for each in _other_parts(self.parts, problem) if each not in self.ignored]
        if other and method.partition(" ")[2] == self.method.partition(" ")[2]:  # the same goal
            fault = f"belongs to another problem, with other {', '.join(other)}"
            raise self._refusal(fault, "Give each problem a checkpoint of its own")
        if method != self.method:
            fault = f"was saved by method {method[:40]!r}, not {self.method!r}"
            raise self._refusal(fault, "Use that method")

    def _damaged(self, file: Path, cause: object) -> InputError:
        return self._refusal(f"is damaged ({file.name}: {cause})", "Restore it from a copy")

    def _refusal(self, fault: str, cure: str) -> InputError:
        return InputError(f"the checkpoint {self.path} {fault}. {cure}, or delete it to start anew")


def saved_method(path: StrPath, problem: Problem, ranks: Ranks) -> str:
    """The method that saved this checkpoint. If it cannot be resumed, `Checkpoint` says why."""
    method = ""
    if ranks.rank == 0 and os.path.isfile(path):
        with suppress(InputError):
            match read_archive(path, {KIND: VERSION}).metadata:
                case {"method": str(name), "ranks": ranks.size, "problem": dict(saved)}:
                    method = "" if _other_parts(fingerprint(problem), saved) else name
    return ranks.exchange(method)[0]


def _other_parts(parts: dict[str, str | None], saved: dict[str, str]) -> list[str]:
    return [part for part, own in parts.items() if saved.get(part) != own]


def _pack(value: Any, arrays: dict[str, np.ndarray], names: dict[int, str]) -> Any:
    """`value` for JSON, its tensors moved to `arrays`. One that is held twice is stored once."""
    if isinstance(value, Tensor):
        name = names.setdefault(id(value), str(len(names)))
        if name not in arrays:
            arrays[name] = value.detach().cpu().numpy()
        return {_TENSOR: name}
    if isinstance(value, dict):
        return {key: _pack(each, arrays, names) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_pack(each, arrays, names) for each in value]
    return value


def _unpack(value: Any, arrays: dict[str, np.ndarray], device: torch.device) -> Any:
    if isinstance(value, list):
        return [_unpack(each, arrays, device) for each in value]
    if not isinstance(value, dict):
        return value
    if _TENSOR in value:
        return torch.from_numpy(arrays[value[_TENSOR]]).to(device)
    return {key: _unpack(each, arrays, device) for key, each in value.items()}
