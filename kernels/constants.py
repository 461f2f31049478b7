"""The numbers that Python and the compiled chain must agree on. setup.py writes them out for Cython."""

# Each becomes MOVE_<NAME>. Checkpoints count tries by position, so a new move goes at the end.
MOVES = (
    "pair",
    "any_pair",
    "two_pairs",
    "relabel",
    "shift",
    "rotate",
    "swap",
    "worm",
    "worm_shift",
    "worm_change",
    "worm_replace",
    "moment_flip",
    "shift_neighbours",
    "worm_new_path",
    "worm_with_pair",
    "worm_shift_two",
    "worm_twin",
    "worm_drag",
    "swap_stretch",
    "worm_lines",
)
# The columns of `Walker.totals`. Each becomes TOTAL_<NAME>.
TOTALS = ("count", "sign", "signed_order", "order", "order_squared")

MOVE_TABLE_LENGTH = 4096  # a power of two: fine enough for the rarest move, and small enough for the first cache
MAX_SLOTS = 4  # the operators of the largest worm
BATCH = 32  # measurements that are added by one matrix product: enough for BLAS to reach its speed
TAYLOR_TERMS = 8  # moments in each bin of a histogram: one cache line of doubles
STATE_HEADER = 6  # see `Walker.state`


def as_cython() -> str:
    numbers = {name: value for name, value in globals().items() if name.isupper() and isinstance(value, int)}
    numbers |= {"MOVE_COUNT": len(MOVES), "TOTALS_LENGTH": len(TOTALS)}
    enums = {
        "": [f"{name} = {value}" for name, value in numbers.items()],
        " Move": [f"MOVE_{name.upper()}" for name in MOVES],
        " Total": [f"TOTAL_{name.upper()}" for name in TOTALS],
    }
    return "".join(f"cdef enum{name}:\n" + "".join(f"    {line}\n" for line in lines) for name, lines in enums.items())
