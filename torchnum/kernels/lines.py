"""Cache lines: arrays that begin on one, and a request for one before it is needed."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchnum.kernels.compile import Floats

LINE_BYTES = 64

typed_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic  # callers pass no `context`
_READ, _NEAREST_CACHE, _DATA = 0, 3, 1


def aligned_zeros(*shape: int) -> Floats:
    size = prod(shape)
    spare = np.zeros(size + LINE_BYTES // 8)
    start = -spare.ctypes.data % LINE_BYTES // 8
    return spare[start : start + size].reshape(shape)


@typed_intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Begin to load a contiguous array's element at this flat index, which may be out of range."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(each) for each in (_READ, _NEAREST_CACHE, _DATA)]
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(each.type for each in hints)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *hints])
        return context.get_dummy_value()

    return types.none(array, types.intp), lower
