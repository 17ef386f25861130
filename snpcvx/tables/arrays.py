"""Making one table of a file's named arrays. Shapes are checked before any values are loaded."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from snpcvx._errors import InputError, suggestion
from snpcvx._limits import MAX_DIM, check_rows
from snpcvx.tables.entries import Entries, Request, find_name, folded, warn
from snpcvx.tables.header import column_names
from snpcvx.tables.stored import Found, Part, Stored, Unread, as_floats, column

_LISTED = 30
_WARMUP = Unread("warm-up draws")
_REMEDY = "Save the samples as a plain matrix of real numbers, or as CSV."


def choose(found: Found, kind: str, request: Request) -> Entries:
    """Read the array that was named, or the only table, or arrays with equally many samples as columns."""
    if request.variable is not None:
        name = _variable(request.variable, found, request)
        found = {key: each for key, each in found.items() if key == name or key.startswith(f"{name}.")}
        if _is_warmup(name):
            warn(f"{name!r} of {request.where} holds warm-up draws, which do not follow the posterior.")
        if isinstance(only := found.get(name), Unread):
            raise _unreadable(name, only, request)
        if only is not None:
            return table(name, only, kind, request)
    else:
        found = {name: _WARMUP if _is_warmup(name) else each for name, each in found.items()}
    usable, passed = _sort_out(found)
    named = _named(found, request) if request.columns else None
    if named:
        entries = _side_by_side(named, kind, request)
    elif len(usable) == 1:
        entries = table(*usable.popitem(), kind, request)
    elif not usable:
        raise InputError(
            f"{request.where} has no 1-D or 2-D array of real numbers"
            f"{f', only {_listing(found)}' if found else ''}. {_REMEDY}"
        )
    elif all(each.gives_columns for each in usable.values()) and _one_length(usable) and _one_run(usable):
        entries = _side_by_side(usable, kind, request)
    else:
        raise _several(usable, request)
    unread = {name: each.reason for name, each in passed.items() if not each.minor}
    return replace(entries, unread=unread)


def table(name: str, stored: Stored, kind: str, request: Request) -> Entries:
    """Read one array."""
    what = f"Array {name!r} of {request.where}" if name else f"The array in {request.where}"
    described = f"array {name!r} of {kind}" if name else kind
    if 0 in stored.shape:
        raise request.empty()
    if stored.dtype.names and not stored.leading and len(stored.sizes) == 2:
        stored = _as_chains({name: stored}, request)[name]
    if (stored.dtype.names or stored.leading == 2) and (stored.gives_columns or not stored.sizes):
        request.check_size(stored.bytes)
        label = "" if stored.dtype.names else name.rpartition(".")[2]
        return _columns(
            {key: (name, part) for key, part in stored.parts(label).items()},
            {name: stored},
            described,
            request,
        )
    if len(stored.sizes) > 2 or stored.leading == 2:
        raise InputError(f"{what} is {stored}. Reshape it to two dimensions, with one sample a row.")
    rows, width = (*stored.sizes, 1, 1)[:2]
    turned = rows < width and rows <= MAX_DIM and not stored.leading
    count, dim = (width, rows) if turned else (rows, width)
    check_rows(count)
    request.check_size(8 * dim if request.columns else stored.bytes)
    names = column_names([name.rpartition(".")[2]] if dim == 1 else None, dim)
    if request.columns and stored.take is not None and stored.shape == (rows, width):
        positions = request.positions(names)
        request.check_size(8 * count * len(positions))
        values, names = stored.take(0 if turned else 1, positions), [names[i] for i in positions]
    else:
        request.check_size(stored.bytes)
        values = np.asarray(stored.load()).reshape(rows, width)
    if rows < width and not stored.leading:
        taken = (
            f"its columns were taken as {width:,} samples of {rows} values. If they are not, add more rows"
            if turned
            else f"it has fewer samples ({rows:,} rows) than columns. If the samples are its columns, transpose it"
        )
        warn(f"{what} is {stored}, so {taken}.")
    grid = pd.DataFrame(as_floats(values.T if turned else values), columns=names, copy=False)
    grid.index = pd.RangeIndex(1, len(grid) + 1)
    return Entries(grid, described + ", with samples as columns" * turned, "sample")


def _variable(variable: str, found: Found, request: Request) -> str:
    parents = [name[:i] for name in found for i, char in enumerate(name) if char == "."]
    names = list(dict.fromkeys([*found, *parents]))
    wanted = variable if variable in names else variable.strip("/").replace("/", ".")
    return names[find_name(wanted, names, request.where, "numeric array")]


def _is_warmup(name: str) -> bool:
    """Recognise the groups in which ArviZ keeps warm-up draws, in its present spelling and its first."""
    groups = ("posterior", "sample_stats", "log_likelihood", "predictions", "prior")
    starts = tuple(f"warmup_{group}" for group in groups)
    return any(part.lstrip("_").startswith(starts) for part in name.split("."))


def _sort_out(found: Found) -> tuple[dict[str, Stored], dict[str, Unread]]:
    """Part the arrays that may be the samples from the rest."""
    usable, passed = {}, {}
    first_names: dict[object, str] = {}
    for name, each in found.items():
        if isinstance(each, Unread):
            passed[name] = each
        elif each.aside:
            passed[name] = Unread(each.aside)
        elif not each.sizes or 0 in each.sizes:
            passed[name] = Unread(str(each), minor=True)
        elif len(each.sizes) > 2 and not each.gives_columns:
            passed[name] = Unread(str(each))
        elif each.identity is not None and first_names.setdefault(each.identity, name) != name:
            passed[name] = Unread(f"another name for {first_names[each.identity]!r}")
        else:
            usable[name] = each
    return usable, passed


def _named(found: Found, request: Request) -> dict[str, Stored] | None:
    """Return the arrays that the chosen columns name, or None if those are the columns of one table."""
    named: dict[str, Stored] = {}
    for wanted in request.columns or ():
        matches = _matches(wanted, found)
        arrays = {name: each for name in matches if isinstance(each := found[name], Stored) and each.sizes}
        if not arrays:
            usable = _sort_out(found)[0]
            if len(usable) == 1 and not named:
                return None
            for name in matches:
                if isinstance(unread := found[name], Unread):
                    raise _unreadable(name, unread, request)
            if any(not each.gives_columns for each in usable.values()) and not named:
                raise _several(usable, request)
            known = [name.rpartition(".")[2] for name in usable]
            if not known:
                return None
            raise InputError(f"{request.where} has no column {wanted!r}. {suggestion(wanted, known)}")
        if len({each.identity or name for name, each in arrays.items()}) > 1:
            raise _several(arrays, request)
        name = next(iter(arrays))
        named[name] = arrays[name]
    matrices = {name: each for name, each in named.items() if not each.gives_columns}
    if len(named) == 1 and matrices and len(_sort_out(found)[0]) == 1:
        return None
    if matrices:
        shapes = {each.sizes for each in named.values()}
        if len(shapes) > 1 or len(shapes.pop()) != 2:
            raise _several(named, request)
        named |= _as_chains(matrices, request)
    if not _one_length(named):
        raise _several(named, request)
    return named


def _matches(wanted: str, found: Found) -> list[str]:
    """Return the arrays that a column's name may belong to: by full name if any, else by the name's end."""
    for same in (str, folded):
        key = same(wanted)
        for shorten in (False, True):
            matches = []
            for name, each in found.items():
                own = same(name.rpartition(".")[2] if shorten else name)
                nested = isinstance(each, Stored) and bool(each.within or each.dtype.names)
                if key == own or (nested and key.startswith((f"{own}[", f"{own}."))):
                    matches.append(name)
            if matches:
                return matches
    return []


def _as_chains(matrices: dict[str, Stored], request: Request) -> dict[str, Stored]:
    """Take matrices of one shape for chains of draws. There are fewer chains than draws."""
    sizes = next(iter(matrices.values())).sizes
    chains, draws = sorted(sizes)
    warn(
        f"{_listing(matrices) if all(matrices) else 'The array'} of {request.where}: taken as {chains:,} chains of "
        f"{draws:,} draws, one after another. For a matrix with one sample a row, use --variable."
    )

    def chained(each: Stored) -> Stored:
        def load() -> np.ndarray:
            values = np.asarray(each.load()).reshape(sizes)
            return values if sizes[0] == chains else values.T

        return replace(each, shape=(chains, draws), load=load, leading=2)

    return {name: chained(each) for name, each in matrices.items()}


def _one_length(arrays: dict[str, Stored]) -> bool:
    return len({each.rows for each in arrays.values()}) == 1


def _one_run(arrays: dict[str, Stored]) -> bool:
    """Tell whether all chains are in one group. A prior's draws do not pair with a posterior's."""
    return len({name.rpartition(".")[0] for name, each in arrays.items() if each.leading == 2}) <= 1


def _side_by_side(arrays: dict[str, Stored], kind: str, request: Request) -> Entries:
    """Read arrays as the columns of one table. A struct's fields go by their own names, where those differ."""
    counts = Counter(name.rpartition(".")[2] for name in arrays)
    asked = [folded(wanted) for wanted in request.columns or ()]
    parts: dict[str, tuple[str, Part]] = {}
    for name, each in arrays.items():
        short = name.rpartition(".")[2]
        in_full = counts[short] > 1 or any(wanted.startswith(folded(name)) for wanted in asked)
        parts |= {label: (name, part) for label, part in each.parts(name if in_full else short).items()}
    return _columns(parts, arrays, f"the vectors of {kind}", request)


def _columns(
    parts: dict[str, tuple[str, Part]], arrays: dict[str, Stored], described: str, request: Request
) -> Entries:
    """Load the chosen columns, one array at a time."""
    labels = list(parts)
    labels = [labels[i] for i in request.positions(labels)]
    first = next(iter(arrays.values()))
    check_rows(first.rows)
    request.check_size(8 * first.rows * len(labels))
    columns, loaded, values = {}, None, None
    for label in labels:
        name, part = parts[label]
        if name != loaded:
            request.check_size(arrays[name].bytes)
            loaded, values = name, arrays[name].load()
        # A view would keep the whole array in memory.
        columns[label] = np.ascontiguousarray(column(values, arrays[name], part))
    if first.leading == 2 and first.shape[0] > 1:
        described += f", as {first.shape[0]:,} chains of {first.shape[1]:,} draws"
    return Entries(
        pd.DataFrame(columns, index=pd.RangeIndex(1, first.rows + 1), copy=False), described, "sample"
    )


def _listing(found: Mapping[str, Stored | Unread]) -> str:
    shown = [
        f"{name!r} ({each.reason if isinstance(each, Unread) else each})" for name, each in found.items()
    ]
    return ", ".join(shown[:_LISTED]) + (
        f" and {len(shown) - _LISTED:,} more" if len(shown) > _LISTED else ""
    )


def _several(arrays: dict[str, Stored], request: Request) -> InputError:
    groups = len({name.rpartition(".")[0] for name in arrays}) > 1
    alike = max(Counter(each.sizes for each in arrays.values()).values()) > 1
    return InputError(
        f"{request.where} holds several arrays: {_listing(arrays)}. Choose one{', or a group,' * groups} with "
        f"--variable{', or vectors or chains of one size with --columns' * alike}."
    )


def _unreadable(name: str, unread: Unread, request: Request) -> InputError:
    remedy = "To read them all the same, name their group with --variable." if unread is _WARMUP else _REMEDY
    return InputError(f"{name!r} of {request.where} is not read ({unread.reason}). {remedy}")
