"""What numba has no words for: C calls, and numbers that threads share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.types import Type

Definition: TypeAlias = tuple[Signature, Callable[..., object]]


class Site(NamedTuple):
    """One use of an intrinsic, for which code is to be written."""

    context: BaseContext
    builder: ir.IRBuilder
    signature: Signature
    arguments: Sequence[ir.Value]

    def row(self, index: Sequence[ir.Value]) -> ir.Value:
        """A pointer to a row of the first argument, which is a C-ordered array."""
        context, builder, kind = self.context, self.builder, self.signature.args[0]
        array = context.make_array(kind)(context, builder, self.arguments[0])
        return cgutils.get_item_pointer(context, builder, kind, array, [*index, cgutils.intp_t(0)])


def define(signature: Signature, write: Callable[[Site], object]) -> Definition:
    """What an `@intrinsic` returns."""
    return signature, lambda *site: write(Site(*site))


@intrinsic
def call(_: Context, address: Type, pointers: Type) -> Definition:
    """Call the void C function at `address`. As that is an argument, the kernel can be cached."""

    def write(at: Site) -> None:
        values = cgutils.unpack_tuple(at.builder, at.arguments[1], len(at.signature.args[1]))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(values))
        function = at.builder.inttoptr(at.arguments[0], kind.as_pointer())
        at.builder.call(
            function, [at.builder.inttoptr(value, cgutils.voidptr_t) for value in values]
        )

    return define(types.void(address, pointers), write)


@intrinsic
def peek(_: Context, board: Type, row: Type) -> Definition:
    """`board[row, 0]`. What a thread wrote before it posted that number is then visible too."""
    return define(
        types.int64(board, types.intp),
        lambda at: at.builder.load_atomic(at.row(at.arguments[1:]), "acquire", 8),
    )


@intrinsic
def post(_: Context, board: Type, row: Type, value: Type) -> Definition:
    """Set `board[row, 0]`."""

    def write(at: Site) -> None:
        at.builder.store_atomic(at.arguments[2], at.row(at.arguments[1:2]), "release", 8)

    return define(types.void(board, types.intp, types.int64), write)
