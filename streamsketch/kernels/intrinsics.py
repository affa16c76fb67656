"""Machine operations that numba has no spelling for. They are generic LLVM, so they run anywhere.

The loops that use them work on raw pointers to 64-bit words, which skip numba's index handling.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_I32, _I64, _I128 = ir.IntType(32), ir.IntType(64), ir.IntType(128)
_WORD = types.uint64
# Only LLVM 15, which comes with numba 0.61, must still be told what a pointer points to.
_OPAQUE_POINTERS = binding.llvm_version_info[0] > 15


def _pointer_type(kind: Any) -> Any:
    return ir.PointerType() if _OPAQUE_POINTERS else ir.PointerType(kind)


def _at(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    """The address of the word `pointer[index]`, at which to load or store a `kind`."""
    if not _OPAQUE_POINTERS:
        return builder.bitcast(builder.gep(pointer, [index]), _pointer_type(kind))
    address = builder.gep(pointer, [index], source_etype=_I64)
    address.type = _pointer_type(kind)  # llvmlite would skip a cast, and keep numba's typed pointer
    return address


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(address, align=8, typ=kind)


@intrinsic
def pointer_to(typer: Any, array: Any) -> Any:
    """The first element of a contiguous array.

    The pointer does not keep the array alive, and numba frees an array after its last use by name.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return (types.CPointer(array.dtype)(array), build) if array.layout == "C" else None


@intrinsic(prefer_literal=True)
def stack_words(typer: Any, count: Any) -> Any:
    """Scratch words on the stack. They alias nothing, which lets loops over them vectorise."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = cgutils.alloca_once(builder, ir.ArrayType(_I64, count.literal_value))
        words.align = 64
        return builder.bitcast(words, context.get_value_type(signature.return_type))

    return types.CPointer(_WORD)(count), build


@intrinsic
def use_widest_vectors(typer: Any) -> Any:
    """Let the calling kernel use 512-bit vectors where there are any; LLVM stops at 256."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite's own `add` knows only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), build


@intrinsic
def fetch(typer: Any, pointer: Any, index: Any) -> Any:
    """`pointer[index]`, in a loop that stays scalar: vector gathers are slow on many processors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_data_type(pointer.dtype)
        return builder.load_atomic(_at(builder, args[0], args[1], kind), "unordered", 8, typ=kind)

    return pointer.dtype(pointer, _WORD), build


@intrinsic
def address_at(typer: Any, address: Any) -> Any:
    """The address that is stored at `address`. Both are integers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        return builder.load(builder.inttoptr(args[0], _pointer_type(kind)), typ=kind)

    return types.intp(types.intp), build


def _prefetcher(write: int, nearness: int) -> Any:
    def prefetch(typer: Any, pointer: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _at(builder, args[0], args[1], ir.IntType(8))
            kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            builder.call(function, [address, _I32(write), _I32(nearness), _I32(1)])

        return types.void(pointer, _WORD), build

    return intrinsic(prefetch)


# Start to load `pointer[index]`, to be written soon or to be read later. Any address is safe.
prefetch, read_ahead = _prefetcher(1, 3), _prefetcher(0, 2)


@intrinsic
def leading_zeros(typer: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], ir.IntType(1)(0))

    return _WORD(_WORD), build


@intrinsic
def multiply_wide(typer: Any, a: Any, b: Any) -> Any:
    """The low and high words of a 128-bit product."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.mul(*(builder.zext(word, _I128) for word in args))
        halves = [builder.trunc(part, _I64) for part in (product, builder.lshr(product, _I128(64)))]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_WORD, 2)(_WORD, _WORD), build


@intrinsic
def add_counter(typer: Any, pointer: Any, index: Any, low: Any, high: Any) -> Any:
    """Add a 128-bit number to the two words at `pointer[index]`, with wrap-around."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = _at(builder, args[0], args[1], _I128)
        low, high = (builder.zext(word, _I128) for word in args[2:])
        amount = builder.or_(low, builder.shl(high, _I128(64)))
        builder.store(builder.add(_load(builder, counter, _I128), amount), counter, align=8)

    return types.void(pointer, _WORD, _WORD, _WORD), build


@intrinsic
def add_four_counters(typer: Any, pointer: Any, index: Any, source: Any, start: Any) -> Any:
    """Add the four counters at `source[start]` to those at `pointer[index]`, in one vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(_I64, 8)
        counters = _at(builder, args[0], args[1], words)
        amounts = _load(builder, _at(builder, args[2], args[3], words), words)
        sums = builder.add(_load(builder, counters, words), amounts)
        # A low word carries when its sum is below an addend; the carry moves up one lane.
        wrapped = builder.sext(builder.icmp_unsigned("<", sums, amounts), words)
        lanes = ir.Constant(ir.VectorType(_I32, 8), [8, 0, 10, 2, 12, 4, 14, 6])
        carries = builder.shuffle_vector(wrapped, ir.Constant(words, None), lanes)
        builder.store(builder.sub(sums, carries), counters, align=8)

    return types.void(pointer, _WORD, source, _WORD), build


@intrinsic
def add_pair_modulo(
    typer: Any, pointer: Any, index: Any, source: Any, start: Any, modulus: Any
) -> Any:
    """Add the two residues at `source[start]` to those at `pointer[index]`, in one vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(_I64, 2)
        pair = _at(builder, args[0], args[1], words)
        amounts = _load(builder, _at(builder, args[2], args[3], words), words)
        sums = builder.add(_load(builder, pair, words), amounts)
        moduli = ir.Constant(words, None)
        for lane in range(2):
            moduli = builder.insert_element(moduli, args[4], _I32(lane))
        less = builder.sub(sums, moduli)
        negative = builder.icmp_signed("<", less, ir.Constant(words, None))
        builder.store(builder.select(negative, sums, less), pair, align=8)

    return types.void(pointer, _WORD, source, _WORD, _WORD), build
