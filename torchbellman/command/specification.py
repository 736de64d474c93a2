"""Models from short texts such as `seasonal(12, sd=0)`, which are parsed and never run."""

import ast
import inspect
import re
from types import ModuleType
from typing import Any, Generic, TypeVar

import torch

from torchbellman.inference.adjustments import Adjustment
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models import components, families
from torchbellman.models.components.arma import ARIMA
from torchbellman.models.components.component import Component
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.structural import Structural
from torchbellman.models.components.vector_ar import VAR, Factors
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.entries import Entries
from torchbellman.models.quantities.named import Quantity
from torchbellman.models.quantities.sources import Input

Kind = TypeVar("Kind")


def _catalogue(room: ModuleType, base: type[Kind]) -> dict[str, type[Kind]]:
    """The classes of this kind, by names such as "student-t-level"."""
    return {
        re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=T)(?=[A-Z][a-z])", "-", name).lower(): kind
        for name, kind in vars(room).items()
        if isinstance(kind, type) and issubclass(kind, base) and kind is not base
    }


_MOST_CLASSES = 1000
# A length of time without quotes, such as 3h; but not a number such as 1e3.
_BARE_LENGTH = re.compile(r"(?<![^(,= ])(?<!['\"])\d+\.?\d*(?![eE][-+]?\d)[a-zA-Z]+(?= *[,)])")
FAMILIES, COMPONENTS = _catalogue(families, Family), _catalogue(components, Component)


class Term(Generic[Kind]):
    """A class with its arguments. Names that are given for a quantity are columns."""

    def __init__(self, text: str, catalogue: dict[str, type[Kind]], role: str) -> None:
        name, bracket, rest = text.strip().partition("(")
        kinds = {key.replace("-", ""): kind for key, kind in catalogue.items()}
        kind = kinds.get(re.sub(r"[-_ ]", "", name.lower()))
        if kind is None:
            raise ValueError(
                f"{role}: expected one of {', '.join(sorted(catalogue))}, got {name!r}"
            )
        self.text, self.kind = text, kind
        self.columns: list[str] = []
        try:
            rest = _BARE_LENGTH.sub(r"'\g<0>'", rest)
            call = ast.parse(f"call({rest if bracket else ')'}", mode="eval").body
            if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
                raise SyntaxError("expected name(arguments)")
            positional = [_literal(node) for node in call.args]
            keywords = {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}
            if kind is Regression:
                self.columns += map(str, positional)
                positional = [list(self.columns)]
            elif kind is ARIMA and len(positional) in (3, 7) and isinstance(positional[1], int):
                positional = [positional[:3], positional[3:] or None]
            self.arguments = dict(
                inspect.signature(kind).bind_partial(*positional, **keywords).arguments
            )
        except (SyntaxError, TypeError, ValueError) as error:
            raise ValueError(
                f"{role}: cannot read {text!r} ({error}); quote names that are not single words"
            ) from None
        parameters = inspect.signature(kind).parameters
        for key, value in self.arguments.items():
            names = value if isinstance(value, list) and value else [value]
            if parameters[key].annotation == Quantity and all(isinstance(v, str) for v in names):
                self.columns += names
                self.arguments[key] = Input(value)

    def fit_to(self, signals: int) -> None:
        """The table says how many columns there are, so a first number is the one after that."""
        given = self.arguments
        if self.kind in (Factors, VAR):
            second = "count" if self.kind is Factors else "order"
            if "columns" in given and second not in given:
                given[second] = given.pop("columns")
            given.setdefault("columns", signals)
        elif isinstance(given.get("columns"), bool):
            given["columns"] = signals if given["columns"] else None

    def build(self, **defaults: Any) -> Kind:
        try:
            return self.kind(**(defaults | self.arguments))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self.text}: {str(error).partition('() ')[2] or error}") from None


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return {"true": True, "false": False, "none": None}.get(node.id, node.id)
    if isinstance(node, ast.Call) and getattr(node.func, "id", "").lower() == "entries":
        keywords = {str(keyword.arg): _literal(keyword.value) for keyword in node.keywords}
        return Entries(*map(_literal, node.args), **keywords)
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(item) for item in node.elts]
    return ast.literal_eval(node)


class Specification:
    """A family and components. `columns` are the inputs that they name.

    `adjustments` are what `build` has added to them.
    """

    def __init__(self, family: str, parts: list[str]) -> None:
        self.family = Term(family, FAMILIES, "family")
        self.components = [Term(text, COMPONENTS, "components") for text in parts]
        named = [self.family.columns, *[term.columns for term in self.components]]
        self.columns = list(dict.fromkeys(name for names in named for name in names))
        self.adjustments: list[Adjustment] = []

    def build(self, y: torch.Tensor, **options: Any) -> BellmanFilterLayer:
        """The layer for these data."""
        signals = max(y.shape[-1] // self.family.kind.columns_per_signal, 1)
        defaults: dict[str, Any] = {}
        if self.family.kind is families.Categorical:
            signals = int(y.nan_to_num().clamp(1, _MOST_CLASSES - 1).max()) + 1
        if self.family.kind is families.Multinomial:
            totals = y.sum(-1)
            totals = totals[~totals.isnan()].unique()
            if len(totals) == 1:
                defaults["trials"] = float(totals)
        if self.family.kind is families.Ordinal:
            defaults["classes"] = int(y.nan_to_num().clamp(1, _MOST_CLASSES - 1).max()) + 1
        for term in self.components:
            term.fit_to(signals)
        parts = [term.build() for term in self.components]
        if self.family.kind in (families.Categorical, families.Multinomial) and not any(
            getattr(part, "columns", None) for part in parts
        ):
            raise ValueError(
                "components: categories move only with 'factors(1)' or 'level(columns=true)'; the "
                "others shift all of them alike"
            )
        levels = [part for part in parts if part.roles().levels]
        has_mean = any(isinstance(part, ARIMA) and part.has_intercept for part in parts)
        # Stationary components have mean zero, and several columns need a level each.
        if not any((getattr(part, "columns", None) or 1) == signals for part in levels):
            defaults |= (
                {} if has_mean and signals == 1 else {"intercept": torch.zeros(signals).squeeze()}
            )
        if signals > 1 and self.family.kind is families.Gaussian:
            defaults["cov"] = torch.ones(signals)
        if "intercept" in defaults.keys() - self.family.arguments.keys():
            why, switch = "no level carries the mean of each column", "the family's intercept=none"
            self.adjustments.append(Adjustment("the family has an intercept", why, switch))
        if self.family.kind.curve == "standard deviation" and options.get("information") is None:
            options["information"] = "observed"
            what = "the filter takes the observed information"
            why = "Fisher's is thrown by a zero return under a vague start"
            self.adjustments.append(Adjustment(what, why, "--information fisher"))
        return BellmanFilterLayer(
            Structural(parts), self.family.build(**defaults), **options
        ).double()
