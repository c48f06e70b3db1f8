"""Products of stacks of small matrices."""

from jaxtyping import Array, Float

# Up to this size a product written out term by term fuses with its neighbours, which beats a
# call to a matrix routine. Above it the written-out form only slows compilation.
UNROLLED_STATES = 5


def product(
    left: Float[Array, "*#batch row inner"], right: Float[Array, "*#batch inner column"]
) -> Float[Array, "*batch row column"]:
    """`left @ right`, for stacks of small matrices."""
    inner = left.shape[-1]
    if inner > UNROLLED_STATES:
        return left @ right
    total = left[..., :, :1] * right[..., :1, :]
    for i in range(1, inner):
        total = total + left[..., :, i : i + 1] * right[..., i : i + 1, :]
    return total
