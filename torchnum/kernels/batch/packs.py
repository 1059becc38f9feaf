"""A pack is `WIDTH` floats that Numba computes with as if they were one: an LLVM vector.

Numba's own vectoriser does not reach loops this short, nor loops that gather through a tree.
Packs have arithmetic, comparisons, `abs`, `min`, `max` and `sqrt`, and mix with plain numbers.
`min` and `max` give their second argument if the first is NaN. A comparison gives a mask.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from torchnum.kernels.compile import Floats, lean_inlined, lean_inner
from torchnum.kernels.lines import aligned_zeros, typed_intrinsic

WIDTH = 8  # one AVX-512 register, or a cache line; narrower processors take it in parts

Pack = Any
Mask = Any
Packs = Any  # a pointer to packs, which is indexed like an array but has no length

# Nothing is allocated in these kernels, and counting references would double their compile time.
packed, inlined = lean_inner, lean_inlined

_FLOATS, _BITS, _INTEGERS = (
    ir.VectorType(each, WIDTH) for each in (ir.DoubleType(), ir.IntType(1), ir.IntType(64))
)
_MANTISSA_BITS = 52


class PackType(types.Type):
    pass


class MaskType(types.Type):
    pass


_PACK, _MASK = PackType("pack"), MaskType("mask")
register_model(PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def zeros(*shape: int) -> Floats:
    """Room for packs, of shape `(*shape, WIDTH)`, aligned as `packs` needs it."""
    return aligned_zeros(*shape, WIDTH)


def _as_pack(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind in (_PACK, _MASK):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_pack(context, builder, *pair) for pair in pairs))

    return lower


def _unary(function: Any, kind: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a: kind if a == kind else None)
    lower_builtin(function, kind)(_lowering(emit))


def _binary(function: Any, kind: Any, result: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a, b: result if kind in (a, b) else None)
    for pair in product((kind, types.Number), repeat=2):
        if kind in pair:
            lower_builtin(function, *pair)(_lowering(emit))


def _instruction(name: str, *before: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*before, *values, **options)


def _library(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind, full_name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, full_name)
        return builder.call(function, [value])

    return emit


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in getattr(operator, _name), getattr(operator, f"i{_name}"):
        _binary(_function, _PACK, _PACK, _instruction(_code, flags=["contract"]))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _binary(getattr(operator, _name), _PACK, _MASK, _instruction("fcmp_ordered", _sign))
_binary(max, _PACK, _PACK, _extreme(">"))
_binary(min, _PACK, _PACK, _extreme("<"))
_binary(operator.and_, _MASK, _MASK, _instruction("and_"))
_binary(operator.or_, _MASK, _MASK, _instruction("or_"))
_unary(operator.neg, _PACK, _instruction("fneg"))
_unary(abs, _PACK, _library("fabs"))
_unary(math.sqrt, _PACK, _library("sqrt"))
_unary(math.floor, _PACK, _library("floor"))


@typed_intrinsic
def packs(context: Any, array: Any) -> Any:
    """An array from `zeros`, or a leading slice of one, as packs."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, _FLOATS.as_pointer())

    return types.CPointer(_PACK)(array), lower


@typed_intrinsic
def beyond(context: Any, pointer: Any, count: Any) -> Any:
    """The packs from index `count` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.intp), lower


@typed_intrinsic
def fill(context: Any, number: Any) -> Any:
    """The number in every slot."""
    return _PACK(number), _lowering(lambda builder, pack: pack)


@typed_intrinsic
def where(context: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return _PACK(mask, chosen, otherwise), _lowering(_instruction("select"))


@typed_intrinsic
def some(context: Any, mask: Any) -> Any:
    """Whether the mask holds in any slot."""

    def emit(builder: Any, bits: Any) -> Any:
        word = builder.bitcast(bits, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", word, word.type(0))

    return types.boolean(mask), _lowering(emit)


@typed_intrinsic
def exponent(context: Any, pack: Any) -> Any:
    """⌊log₂ x⌋ for normal x > 0."""

    def emit(builder: Any, value: Any) -> Any:
        biased = builder.lshr(builder.bitcast(value, _INTEGERS), _integers(_MANTISSA_BITS))
        return builder.sitofp(builder.sub(biased, _integers(1023)), _FLOATS)

    return _PACK(pack), _lowering(emit)


@typed_intrinsic
def two_to(context: Any, pack: Any) -> Any:
    """2ᵏ for whole numbers |k| < 1023."""

    def emit(builder: Any, value: Any) -> Any:
        # Beside 2⁵², a whole number stands in the lowest bits of the mantissa.
        biased = builder.fadd(value, _FLOATS([2.0**_MANTISSA_BITS + 1023] * WIDTH))
        bits = builder.shl(builder.bitcast(biased, _INTEGERS), _integers(_MANTISSA_BITS))
        return builder.bitcast(bits, _FLOATS)

    return _PACK(pack), _lowering(emit)


def _integers(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)
