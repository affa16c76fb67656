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


def address_of(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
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


@intrinsic
def words_at(typer: Any, pointer: Any, index: Any) -> Any:
    """A pointer to the bits of `pointer[index]` and the words after it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.add(builder.ptrtoint(args[0], _I64), builder.mul(args[1], _I64(8)))
        return builder.inttoptr(address, context.get_value_type(signature.return_type))

    return types.CPointer(_WORD)(pointer, _WORD), build


@intrinsic
def words_from(typer: Any, address: Any) -> Any:
    """A pointer to the words from an address on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(_WORD)(types.intp), build


@intrinsic
def as_float(typer: Any, word: Any) -> Any:
    """The float with these bits. Unlike `view`, it leaves numba no function to compile."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(_WORD), build


@intrinsic
def as_word(typer: Any, number: Any) -> Any:
    """The bits of a float."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], _I64)

    return _WORD(types.float64), build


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
        return builder.load_atomic(
            address_of(builder, args[0], args[1], kind), "unordered", 8, typ=kind
        )

    return pointer.dtype(pointer, _WORD), build


@intrinsic
def address_at(typer: Any, address: Any) -> Any:
    """The address that is stored at `address`. Both are integers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        return builder.load(builder.inttoptr(args[0], _pointer_type(kind)), typ=kind)

    return types.intp(types.intp), build


@intrinsic
def float_at(typer: Any, address: Any) -> Any:
    """The float at an address that is an integer. Like `fetch`, it keeps its loop scalar."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.inttoptr(args[0], _pointer_type(ir.DoubleType()))
        return builder.load_atomic(place, "unordered", 8, typ=ir.DoubleType())

    return types.float64(types.intp), build


def _reader(bits: int) -> Any:
    def read(typer: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.IntType(bits)
            found = builder.load(builder.inttoptr(args[0], _pointer_type(kind)), align=1, typ=kind)
            return found if bits == 64 else builder.zext(found, _I64)

        return _WORD(types.intp), build

    return intrinsic(read)


# The one, four or eight bytes at any address, as a word.
byte_at, four_bytes_at, eight_bytes_at = _reader(8), _reader(32), _reader(64)


@intrinsic
def bytes_reversed(typer: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bswap(args[0])

    return _WORD(_WORD), build


def _prefetcher(write: int, nearness: int) -> Any:
    def prefetch(typer: Any, pointer: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = address_of(builder, args[0], args[1], ir.IntType(8))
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
        counter = address_of(builder, args[0], args[1], _I128)
        low, high = (builder.zext(word, _I128) for word in args[2:])
        amount = builder.or_(low, builder.shl(high, _I128(64)))
        builder.store(builder.add(_load(builder, counter, _I128), amount), counter, align=8)

    return types.void(pointer, _WORD, _WORD, _WORD), build


@intrinsic
def add_four_to_both(
    typer: Any, pointer: Any, first: Any, second: Any, source: Any, stride: Any
) -> Any:
    """Add four counters to those at `pointer[first]` and at `pointer[second]`, in one vector each.

    They are at `source`, and every `stride` words from there.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair, words = ir.VectorType(_I64, 2), ir.VectorType(_I64, 8)

        def lanes(left: Any, right: Any, order: Any) -> Any:
            return builder.shuffle_vector(left, right, ir.VectorType(_I32, len(order))([*order]))

        places = (builder.mul(args[4], _I64(k)) for k in range(4))
        a, b, c, d = (_load(builder, address_of(builder, args[3], at, pair), pair) for at in places)
        amounts = lanes(lanes(a, b, range(4)), lanes(c, d, range(4)), range(8))
        # A low word carries when its sum is below an addend. That is tested in the high word's
        # lane, and the low word's lane tests against zero, which nothing is below.
        addends = lanes(amounts, words(None), [8, 0, 10, 2, 12, 4, 14, 6])
        for index in args[1:3]:
            counters = address_of(builder, args[0], index, words)
            sums = builder.add(_load(builder, counters, words), amounts)
            low_sums = lanes(sums, sums, [0, 0, 2, 2, 4, 4, 6, 6])
            wrapped = builder.icmp_unsigned("<", low_sums, addends)
            builder.store(builder.sub(sums, builder.sext(wrapped, words)), counters, align=8)

    return types.void(pointer, _WORD, _WORD, source, _WORD), build


@intrinsic
def add_pair_modulo(
    typer: Any, pointer: Any, index: Any, source: Any, start: Any, modulus: Any
) -> Any:
    """Add the two residues at `source[start]` to those at `pointer[index]`, in one vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(_I64, 2)
        pair = address_of(builder, args[0], args[1], words)
        amounts = _load(builder, address_of(builder, args[2], args[3], words), words)
        sums = builder.add(_load(builder, pair, words), amounts)
        moduli = ir.Constant(words, None)
        for lane in range(2):
            moduli = builder.insert_element(moduli, args[4], _I32(lane))
        less = builder.sub(sums, moduli)
        negative = builder.icmp_signed("<", less, ir.Constant(words, None))
        builder.store(builder.select(negative, sums, less), pair, align=8)

    return types.void(pointer, _WORD, source, _WORD, _WORD), build
