"""Priors on learned quantities, by the names that a fit gives them."""

import ast
from collections.abc import Mapping
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from torchbellman.fitting.parameters import Entry, Vector
from torchbellman.fitting.ranges import Range, range_of
from torchbellman.inference.sampling import Drawing

GivenPriors: TypeAlias = Mapping[str, Distribution | str]


def _parsed(text: str, name: str) -> Distribution:
    """Such as "LogNormal(-2, 1)", which is read and never run."""
    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        kind = vars(distributions)[call.func.id]
        if Distribution not in getattr(kind, "__mro__", ()):
            raise KeyError(call.func.id)
        given = [*[(None, node) for node in call.args], *[(k.arg, k.value) for k in call.keywords]]
        values = [(k, torch.tensor(ast.literal_eval(v), dtype=torch.float64)) for k, v in given]
        return kind(*[v for k, v in values if k is None], **{k: v for k, v in values if k})
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f'priors: expected a distribution of torch such as "LogNormal(-2, 1)" for {name}, got '
            f"{text!r} ({error})"
        ) from None


def as_text(prior: Distribution | str) -> str | None:
    """The form in which a checkpoint can hold it, if there is one."""
    if isinstance(prior, str):
        return prior
    kind, own = type(prior), getattr(prior, "arg_constraints", {})
    # Where there are several ways to give one thing, the first will do.
    others = {"logits", "precision_matrix", "scale_tril"}
    values = [f"{key}={getattr(prior, key).tolist()}" for key in own if key not in others]
    text = f"{kind.__name__}({', '.join(values)})"
    try:
        return text if type(_parsed(text, "")) is kind else None
    except ValueError:
        return None


class Priors:
    """Densities on the natural scale. A scalar one holds for each learned entry."""

    def __init__(self, given: GivenPriors | None, entries: list[Entry]) -> None:
        known = {entry.name: entry for entry in entries}
        self.laws: dict[str, Distribution] = {}
        for name, prior in (given or {}).items():
            if name not in known:
                raise ValueError(
                    f"priors: expected names among {sorted(known)}, got {name!r}; a regression's "
                    "coefficients are parameters only if it is given `coefficients`"
                )
            law, shape = (
                _parsed(prior, name) if isinstance(prior, str) else prior,
                known[name].shape,
            )
            if law is None:
                raise ValueError(f"priors: that of {name} could not be stored; give them again")
            if not isinstance(law, Distribution):
                raise ValueError(f"priors: expected a torch distribution for {name}, got {law!r}")
            own = law.batch_shape + law.event_shape
            if len(own) > len(shape) or own != shape[len(shape) - len(own) :]:
                raise ValueError(
                    f"priors: {name} has the shape {tuple(shape)}, its prior {tuple(own)}"
                )
            self.laws[name] = law
        self.entries = [known[name] for name in self.laws]
        self.free = {entry.name: entry.free() for entry in self.entries}
        with Drawing(0):
            self.fillers = {name: law.sample() for name, law in self.laws.items()}

    def _draws(self, entry: Entry) -> Tensor:
        with Drawing(0):
            return self.laws[entry.name].sample((101,)).to(entry.parameter.device, torch.float64)

    def confined(self, entry: Entry) -> Entry:
        """With its prior's support as its range, if that is narrower than its own."""
        if entry.name not in self.laws:
            return entry
        how = self.free[entry.name], self.laws[entry.name], self._draws(entry), entry.is_symmetric
        found = range_of(entry.value, *how)
        if found is not None and not (found.lower < found.upper).all():
            raise ValueError(
                f"priors: the support of that of {entry.name} has no value it can take"
            )
        return entry._replace(range=found)

    def _of(self, entry: Entry, raw: Tensor) -> Tensor:
        """For each of `raw`'s leading entries. Outside the prior's support it is -inf."""
        law, value, free = self.laws[entry.name], entry.natural(raw), self.free[entry.name]
        if isinstance(law, distributions.LKJCholesky):
            value = torch.linalg.cholesky_ex(value).L
        inside, events = cast(Constraint, law.support).check(value), len(law.event_shape)
        safe = torch.where(
            inside[(..., *[None] * events)], value, self.fillers[entry.name].to(value)
        )
        terms = torch.where(inside, law.log_prob(safe), -torch.inf)
        terms = terms if events else torch.where(free.to(terms.device), terms, 0.0)
        return terms.reshape(*raw.shape[: raw.ndim - len(entry.shape)], -1).sum(-1)

    def _ranges(self) -> list[tuple[Entry, Range]]:
        return [(e, e.range) for e in map(self.confined, self.entries) if e.range is not None]

    @torch.no_grad()
    def confine_parameters(self) -> None:
        """For an optimiser that knows no ranges: put back those that have left theirs."""
        for entry, own in self._ranges():
            natural = entry.decode(entry.parameter.double())
            if not ((inside := own.clamped(natural)) == natural).all():
                raw = own.encode(inside)
                entry.parameter.copy_(raw.where(raw.isfinite(), entry.parameter))

    @torch.no_grad()
    def stop_at_edges(self) -> list[bool]:
        """Drop the gradients that would take a parameter out again at once, and say which."""
        stopped = []
        for entry, own in self._ranges():
            if (gradient := entry.parameter.grad) is not None:
                raw = entry.parameter.double()
                moved = entry.decode(raw - 1e-5 * (raw.abs() + own.margin()) * gradient.sign())
                gradient.masked_fill_(leaves := own.clamped(moved) != moved, 0.0)
                stopped += leaves.flatten().tolist()
        return stopped

    def at_parameters(self) -> Tensor:
        terms = [self._of(entry, entry.parameter.double()).sum() for entry in self.entries]
        return torch.stack(terms).sum()

    def at(self, vector: Vector, x: Tensor, on_raw_scale: bool = False) -> Tensor:
        """At raw points (..., sets, count). As a density of those, it has their Jacobian too."""
        total, pieces = x.new_zeros(x.shape[:-1]), vector.by_name(x)
        for entry in filter(lambda own: own.name in self.laws, vector.entries):
            total = total + self._of(entry, pieces[entry.name])
            if on_raw_scale:
                total = total + _log_volume(entry, pieces[entry.name], self.free[entry.name])
        return total

    def medians(self, vector: Vector, points: list[Tensor]) -> list[Tensor]:
        """The points with each scalar prior's median put in, since it may be far from them."""
        moved = torch.stack(points)
        for entry, piece in zip(vector.entries, vector.split(moved), strict=True):
            law = self.laws.get(entry.name)
            if law is None or law.event_shape or entry.is_symmetric:
                continue
            middle = self._draws(entry).median(0).values.expand_as(piece)
            if entry.range is not None:
                middle = entry.range.point(middle)
            elif entry.value is not None:
                middle = entry.value.encode(middle)
            piece.copy_(torch.where(middle.isfinite() & self.free[entry.name], middle, piece))
        return list(moved)

    def covers(self, vector: Vector) -> Tensor:
        """Which raw entries have a prior."""
        return vector.where(lambda entry: entry.name in self.laws)


def _log_volume(entry: Entry, raw: Tensor, free: Tensor) -> Tensor:
    chosen = free.flatten().nonzero()[:, 0]

    def natural(row: Tensor) -> Tensor:
        return entry.natural(row.reshape(entry.shape)).flatten()[chosen]

    jacobians = torch.func.vmap(torch.func.jacrev(natural))(raw.reshape(-1, free.numel()))
    volumes = torch.linalg.slogdet(jacobians[..., chosen]).logabsdet
    return volumes.reshape(raw.shape[: raw.ndim - len(entry.shape)])
