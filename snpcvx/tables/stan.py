"""The rows of Stan's output that its comments mark as something other than draws."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from snpcvx._errors import InputError, counted
from snpcvx.tables.content import BLOCK, plain_lines
from snpcvx.tables.entries import Entries, Request, warn

_SIGNS = (b"save_warmup", b"stan_version", b"Adaptation terminated")
_COMMENT = re.compile(rb"#[ \t]*(?:(\w+)[ \t]*=[ \t]*([^\s,;]*)|(Adaptation terminated))[^\n]*")
_NOT_DRAWS = {"optimize": "an optimiser's steps", "diagnose": "a check of gradients"}


@dataclass
class _Chain:
    """One chain's settings, the line that they start on, and the line that ends its adaptation."""

    start: int
    settings: dict[str, str] = field(default_factory=dict)
    adapted: int | None = None

    def saved(self, *names: str) -> int | None:
        """Return how many rows a number of iterations leaves after thinning."""
        given = next((self.settings[name] for name in names if name in self.settings), "")
        thin = self.settings.get("thin", "1")
        return -(-int(given) // max(int(thin), 1)) if given.isdecimal() and thin.isdecimal() else None


def only_draws(entries: Entries, data: bytes, request: Request) -> Entries:
    """Leave out warm-up draws, and the mean that variational inference writes first. Chains may be joined."""
    grid = entries.grid
    if "lp__" not in grid.columns and not any(data.find(sign, 0, BLOCK) >= 0 for sign in _SIGNS):
        return entries
    lines, kept, notes = grid.index.to_numpy(), np.ones(len(grid), bool), []
    chains, warmup = _chains(plain_lines(data), request), 0
    for chain, end in zip(chains, [*(each.start for each in chains[1:]), np.inf], strict=True):
        rows = np.flatnonzero((chain.start <= lines) & (lines < end))
        if rows.size and str(grid.iat[rows[0], 0]).strip() == grid.columns[0]:
            if [str(entry).strip() for entry in grid.iloc[rows[0]]] != list(grid.columns):
                raise InputError(
                    f"Line {lines[rows[0]]} of {request.where} starts a chain with other columns. "
                    "Join only chains of one model."
                )
            kept[rows[0]], rows = False, rows[1:]
        method = chain.settings.get("method", "sample")
        if method in _NOT_DRAWS:
            raise InputError(
                f"{request.where} was written by Stan with method = {method}, so it holds {_NOT_DRAWS[method]}, "
                "not draws. Use method = sample."
            )
        if method == "variational" and rows.size:
            kept[rows[0]] = False
            notes.append(f"the variational mean on line {lines[rows[0]]}")
        elif method == "sample":
            count = _warmup(chain, lines[rows], request)
            kept[rows[:count]], warmup = False, warmup + count
    notes += [counted(warmup, "warm-up draw")] if warmup else []
    if warmup and not kept.any():
        raise InputError(
            f"{request.where} ends within Stan's warm-up, so it holds no draws. Let the chain finish."
        )
    if notes:
        warn(f"Left out of {request.where}, as Stan's comments mark them: {', '.join(notes)}.")
    return entries if kept.all() else replace(entries, grid=grid[kept], notes=(*entries.notes, *notes))


def _chains(data: bytes, request: Request) -> list[_Chain]:
    """Read the comments. A setting that comes again below some rows starts a new chain."""
    chains, line, at, last_setting = [_Chain(1)], 1, 0, 0
    for match in _COMMENT.finditer(data):
        line, at = line + data.count(b"\n", at, match.start()), match.start()
        if match[3]:
            if chains[-1].adapted is not None:
                raise InputError(
                    f"Line {line} of {request.where} ends a second warm-up, but nothing shows where that began. "
                    "Keep each chain's opening comments, or read the chains one by one."
                )
            chains[-1].adapted = line
            continue
        name = match[1].decode()
        if name in chains[-1].settings and re.search(rb"\n[^#\n]", data[last_setting:at]):
            chains.append(_Chain(line))
        chains[-1].settings.setdefault(name, match[2].decode().casefold())
        last_setting = at
    return chains


def _warmup(chain: _Chain, lines: np.ndarray, request: Request) -> int:
    """Count a chain's warm-up rows: those above the end of adaptation, or else as many as its settings say."""
    settings = chain.settings
    if chain.adapted is not None and (above := int(np.sum(lines < chain.adapted))):
        return above
    fixed = "fixed_param" in (settings.get("algorithm"), settings.get("sampler_t"))
    if settings.get("save_warmup") not in ("1", "true") or fixed:
        return 0
    # CmdStan counts the draws after warm-up, and RStan all iterations.
    warmup, draws = chain.saved("num_warmup", "warmup"), chain.saved("num_samples")
    if draws is None and warmup is not None and (total := chain.saved("iter")) is not None:
        draws = total - warmup
    if warmup is not None and draws is not None and len(lines) == warmup + draws:
        return warmup
    if chain.adapted is not None:
        return 0
    if warmup is None or len(lines) == draws:
        raise InputError(
            f"{request.where} sets save_warmup, but does not show which of its {len(lines):,} rows are warm-up. "
            "Put the line '# Adaptation terminated' above the first draw."
        )
    return min(warmup, len(lines))
