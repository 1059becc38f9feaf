"""`torch.distributed.checkpoint` makes an optimizer's state appear by a step that is none."""

from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from torchnum import PGA, AcceleratedExpNUM, ExpNUM


def build(kind):
    model = torch.nn.ParameterList([torch.full((size,), 0.1) for size in (2, 3)])
    return model, kind(model.parameters())


def run(model, optimizer, steps):
    def closure():
        optimizer.zero_grad()
        loss = -(torch.cat(list(model)).log() * torch.arange(1, 6)).sum() / 50
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    optimizer.zero_grad()
    return torch.cat([*model, *optimizer.averaged()]).detach()


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("before", [0, 3])
@pytest.mark.parametrize(
    "kind", [partial(ExpNUM, lr=0.1), partial(PGA, lr=0.01), AcceleratedExpNUM], ids=range(3)
)
def test_a_saved_run_goes_on_as_if_it_were_never_saved(tmp_path, kind, before):
    saved, resumed = build(kind), build(kind)
    reached = run(*saved, before)
    dcp.save(get_optimizer_state_dict(*saved), checkpoint_id=tmp_path)
    assert run(*saved, 0).equal(reached)
    template = get_optimizer_state_dict(*resumed)
    dcp.load(template, checkpoint_id=tmp_path)
    resumed[0].load_state_dict(saved[0].state_dict())
    set_optimizer_state_dict(*resumed, template)
    expected = run(*build(kind), before + 2)
    assert run(*saved, 2).equal(expected)
    assert run(*resumed, 2).equal(expected)
