"""The stated limits, checked before anything large is allocated."""

from math import comb

from snpcvx._errors import InputError

MAX_DIM = 20
MAX_ORDER = 30
MAX_COEFFICIENTS = 5_000
MAX_ROWS = 10_000_000
MAX_FILE_BYTES = 2 * 10**9
MAX_CELLS = 1_000_000
MAX_PATH_NUMBERS = 30_000_000


def check_dim(dim: int) -> None:
    if dim > MAX_DIM:
        raise InputError(
            f"{dim:,} dimensions exceed the limit of {MAX_DIM}. Choose at most {MAX_DIM} columns."
        )


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{rows:,} rows exceed the limit of {MAX_ROWS:,}. Use at most that many at a time.")


def check_path_size(runs: int, times: int, states: int) -> None:
    if (numbers := runs * times * states) > MAX_PATH_NUMBERS:
        raise InputError(
            f"{runs:,} paths at {times:,} times hold at least {numbers:,} numbers, above the limit of "
            f"{MAX_PATH_NUMBERS:,}. Report fewer times or states."
        )


def check_bytes(size: int, where: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{where} is larger than the limit of {MAX_FILE_BYTES / 1e9:g} GB. Save fewer rows or columns."
        )


def check_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"The study has at least {cells:,} cells, above the limit of {MAX_CELLS:,}. "
            "Sweep fewer values or trials."
        )


def highest_order(dim: int) -> int:
    """Return the highest order within the limits in `dim` dimensions."""
    return max(k for k in range(MAX_ORDER + 1) if comb(dim + k, k) <= MAX_COEFFICIENTS)


def check_series(dim: int, order: int) -> None:
    """Refuse a series with too many dimensions, degrees or coefficients."""
    check_dim(dim)
    remedy = f"In {dim}-D, use order {highest_order(dim)} or lower."
    if order > MAX_ORDER:
        raise InputError(f"Order {order} exceeds the limit of {MAX_ORDER}. {remedy}")
    if (count := comb(dim + order, order)) > MAX_COEFFICIENTS:
        raise InputError(
            f"Order {order} needs {count:,} coefficients, above the limit of {MAX_COEFFICIENTS:,}. {remedy}"
        )


def check_moment(dim: int, order: int, degree: int, series: int = 1) -> None:
    """Refuse a moment that would raise so many `series` of this order beyond what fits in memory."""
    size = comb(dim + order + (degree + 1) // 2, dim)
    if degree > 200 or size > 200_000 or size * series > 5 * MAX_COEFFICIENTS**2:
        raise InputError(f"A moment of degree {degree} in {dim} dimensions is too large. Lower the powers.")
