"""An incidence that follows from an earlier one by dropping paths and appending others."""

from typing import Any

import numpy as np
from torch import Tensor

from torchnum.model.incidence import Incidence


class EditedIncidence(Incidence):
    """Lets a backend patch its layouts of the earlier incidence, and not build them again.

    Each path has a `serial` that it keeps in every generation, and that no other path ever has.
    All generations share `layouts`, where a backend leaves the latest of each kind.
    """

    def __init__(self, plain: Incidence, serials: np.ndarray, layouts: dict[str, Any]) -> None:
        super().__init__(plain.ptr, plain.links, plain.num_links, plain.values, plain.link_lengths)
        self.serials, self.layouts = serials, layouts

    def select(self, paths: Tensor) -> "EditedIncidence":
        return EditedIncidence(super().select(paths), self.serials[paths.numpy()], self.layouts)
