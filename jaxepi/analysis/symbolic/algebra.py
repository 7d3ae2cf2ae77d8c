"""The next-generation method and the equations, done in SymPy."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy
from sympy.printing.str import StrPrinter

from ...core.equations import structure
from ...core.errors import InputError, SolveError
from ...core.model import Model
from ...core.parameters import declared, schedules_of
from ...core.state import State
from ...core.structure.flows import arriving, leaving, with_rate
from ...core.structure.groups import group_label
from ..carriers import with_declared_carriers
from ..flow_graph import accumulators, new_infections, populations, susceptible
from ..reproduction import settled_r0
from .translate import symbolic_rates

# Beyond these, a formula fills pages and takes minutes.
_MOST_ENTRIES, _MOST_INFECTED = 40, 10


def latex_name(name: str) -> str:
    """A name such as `μ₁`, `S_h` or `waning_rate` in LaTeX."""
    name = re.sub("([₀-₉]+)", r"_\1", re.sub("^([A-Z])([a-z]|[0-9]+)$", r"\1_\2", name))
    base, _, index = unicodedata.normalize("NFKC", name).partition("_")
    words = unicodedata.name(base, "").split() if len(base) == 1 else []
    if words[:1] == ["GREEK"]:
        base = words[-1].lower().replace("lamda", "lambda")
        base = base.capitalize() if "CAPITAL" in words else base
    head = sympy.latex(sympy.Symbol(base)) if base.isalpha() else base
    if len(base) > 2 and not head.startswith("\\"):
        return r"\mathrm{" + re.sub(r"([_%#&$])", r"\\\1", name) + "}"
    return head + (f"_{{{index.replace('_', ',')}}}" if index else "")


class Algebra:
    """A model's flows in symbols, for states shaped like `x`."""

    def __init__(self, model: Model, x: State) -> None:
        self.model, self.guess, self.kind = model, x, type(model).__name__
        if sum(np.size(value) for value in x.values()) > _MOST_ENTRIES:
            raise InputError(f"{self.kind} has too many groups to write out. Use fewer, or the numerical r0.")
        # For each symbol: its name in the expression, in text and in LaTeX, and its value in the model.
        self.names: dict[Any, tuple[str, str, str]] = {}
        self.numbers: dict[Any, float] = {}
        now = model.at(0.0)
        self.parameters = {
            name: self._symbols(name, each.symbol or name, getattr(now, name), each.bounds[0] >= 0)
            for name, each in declared(model).items()
        }
        self.x = {name: self._symbols(name, name, value, True) for name, value in x.items()}
        self.t = self._symbols("t", "t", 0.0, False).item()
        self.flows = structure(model, x)
        self.rates = symbolic_rates(model, self.parameters, self.t, self.x)

    def _symbols(self, name: str, shown: str, value: Any, positive: bool) -> np.ndarray:
        value = np.asarray(value)
        symbols = np.empty(value.shape, dtype=object)
        for group, number in np.ndenumerate(value):
            symbol = symbols[group] = sympy.Dummy(shown, **{"positive" if positive else "real": True})
            typeset = latex_name(shown)
            if group:
                typeset = f"{{{typeset}}}_{{{','.join(map(str, group))}}}"
            self.names[symbol] = group_label(name, group), group_label(shown, group), typeset
            self.numbers[symbol] = float(number)
        return symbols

    def _terms(self, name: str, flows: Any) -> Iterator[tuple[int, Any]]:
        """The sign and rate of each of `flows` that enters or leaves a compartment, inflows first."""
        for sign, end, side in ((1, "target", arriving), (-1, "source", leaving)):
            for flow in flows:
                if getattr(self.flows[flow], end) == name:
                    rate = np.broadcast_to(self.rates[flow], self.flows[flow].rate.shape)
                    yield sign, np.broadcast_to(side(with_rate(self.flows[flow], rate)), self.x[name].shape)

    def _net(self, names: Any, flows: Any, *, gains: bool = False) -> list[Any]:
        return [
            sympy.Add(
                *(sign * rate[group] for sign, rate in self._terms(name, flows) if sign > 0 or not gains)
            )
            for name in names
            for group in np.ndindex(self.x[name].shape)
        ]

    def _entries(self, names: Any) -> list[Any]:
        return [symbol for name in names for symbol in self.x[name].flat]

    def _arranged(self, expression: Any) -> Any:
        """`expression` in the order that people write: gains before losses, and rates before compartments."""
        if not expression.args or expression.is_Piecewise:
            return expression
        places = {symbol: index for index, symbol in enumerate(self.names)}
        people = set(self._entries(self.x))

        def rank(part: Any) -> tuple[Any, ...]:
            symbols = part.free_symbols
            loss = expression.is_Add and part.could_extract_minus_sign()
            return (
                loss,
                bool(symbols),
                bool(symbols & people),
                part.is_Add == bool(symbols & people),
                min(map(places.__getitem__, symbols), default=0),
            )

        parts = (
            sorted(expression.args, key=rank) if expression.is_Add or expression.is_Mul else expression.args
        )
        return expression.func(*map(self._arranged, parts), evaluate=False)

    def _latex(self, expression: Any, varying: Any = ()) -> str:
        names = {each: name[2] + "(t)" * (each in varying) for each, name in self.names.items()}
        return sympy.latex(self._arranged(expression), symbol_names=names, order="none")

    def _text(self, expression: Any) -> str:
        names = self.names

        class Printer(StrPrinter):
            def _print_Dummy(self, expr: Any) -> str:
                return names[expr][1]

        return Printer({"order": "none"}).doprint(self._arranged(expression)).replace("**", "^")

    def equations(self) -> str:
        """The differential equations in LaTeX."""
        varying = [symbol for name in schedules_of(self.model) for symbol in self.parameters[name].flat]
        lines = []
        for name, symbols in self.x.items():
            for group, symbol in np.ndenumerate(symbols):
                right = ""
                for sign, rate in self._terms(name, self.flows):
                    if rate[group] == 0:
                        continue
                    term = self._latex(rate[group], varying)
                    if (rate[group].is_Add and sign < 0) or term.startswith("-"):
                        term = rf"\left({term}\right)"
                    right += f" {'+' if sign > 0 else '-'} {term}"
                right = right.removeprefix(" +") or " 0"
                lines.append(rf"\frac{{d {self.names[symbol][2]}}}{{dt}} &={right}")
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def r0(self) -> tuple[Any, str, str, tuple[str, ...]]:
        """The fields of a `Formula`."""
        model, guess = with_declared_carriers(self.model, self.guess), self.guess
        infected, infections = self._entries(model.infected), new_infections(model, guess)
        if len(infected) > _MOST_INFECTED:
            raise InputError(f"{self.kind} has too many infected groups for a formula. Use the numerical r0.")
        clear = dict.fromkeys([*infected, self.t], sympy.S.Zero)
        new = sympy.Matrix(self._net(model.infected, infections, gains=True)).jacobian(infected)
        transitions = (new - sympy.Matrix(self._net(model.infected, self.flows)).jacobian(infected)).xreplace(
            clear
        )
        new = new.xreplace(clear)
        moving = [name for name in guess if name not in (*model.infected, *accumulators(model, guess))]
        change = dict(zip(self._entries(moving), self._net(moving, self.flows), strict=True))
        change = {symbol: each.xreplace(clear) for symbol, each in change.items()}
        settling, expected, *_ = settled_r0(model, guess)

        # The general formula can be 0/0 or infinite at a model with no births or deaths. It is then derived
        # again without the demographic rates that are zero.
        involved = set().union(*(each.free_symbols for each in change.values()))
        idle = [n for n, each in self.parameters.items() if not any(self.numbers[s] for s in each.flat)]
        idle = [name for name in idle if involved & set(self.parameters[name].flat)]
        for zero in dict.fromkeys([(), tuple(idle)]):
            off = {symbol: sympy.S.Zero for name in zero for symbol in self.parameters[name].flat}
            if settling.found:
                states = self._disease_free({symbol: each.xreplace(off) for symbol, each in change.items()})
            else:
                states = [{symbol: sympy.S.Zero for symbol in change if not self.numbers[symbol]}]
            for state in states:
                formula = self._radius(*(each.xreplace(off).subs(state) for each in (new, transitions)))
                value = formula.xreplace({s: sympy.Rational(v) for s, v in self.numbers.items()}).evalf()
                if value.is_real and np.isclose(float(value), float(expected), rtol=1e-4, atol=1e-12):
                    plain = formula.xreplace({s: sympy.Symbol(name[0]) for s, name in self.names.items()})
                    return plain, self._text(formula), self._latex(formula), zero
        raise SolveError(f"SymPy found no formula for R0 of {self.kind} that holds at its values. Use r0.")

    def _disease_free(self, change: Mapping[Any, Any]) -> list[dict[Any, Any]]:
        """The solutions of the disease-free equations, with symbols for what they leave open."""
        groups = [
            [s for s in self._entries(names) if s in change] for names in populations(self.model, self.guess)
        ]
        groups = [group for group in groups if group]
        starts = set(self._entries(susceptible(self.model, self.guess)))
        equations = []
        for group in groups:
            rates, size = [change[symbol] for symbol in group], sympy.Add(*group)
            doubled = {symbol: 2 * symbol for symbol in group}
            if all(sympy.cancel(rate.xreplace(doubled) - 2 * rate) == 0 for rate in rates):
                # Births and deaths are per person: the shares are steady, and the size is a symbol.
                growth = sympy.cancel(sympy.Add(*rates) / size)
                rates = [rate - growth * symbol for rate, symbol in zip(rates, group, strict=True)]
                if len(starts.intersection(group)) == 1:
                    (home,) = starts.intersection(group)
                    plain = len(groups) == 1 and not any("N" in each[:2] for each in self.names.values())
                    name = "N" if plain else f"N_{self.names[home][0]}"
                    rates.append(
                        size - self._symbols(name, name, sum(self.numbers[s] for s in group), True).item()
                    )
            equations += [rate for rate in map(sympy.cancel, rates) if rate != 0]
        # Unknowns may be zero, which a positive symbol may not. The susceptible are solved for first.
        unknowns = {
            symbol: sympy.Dummy(real=True) for symbol in sorted(change, key=lambda s: s not in starts)
        }
        try:
            found = sympy.solve(
                [each.xreplace(unknowns) for each in equations], list(unknowns.values()), dict=True
            )
        except NotImplementedError:
            return []
        rest = {
            u: symbol if symbol in starts or self.numbers[symbol] else sympy.S.Zero
            for symbol, u in unknowns.items()
        }
        return [
            {symbol: solution.get(u, u).xreplace(rest) for symbol, u in unknowns.items()}
            for solution in (found if equations else [{}])
        ]

    def _radius(self, new: Any, transitions: Any) -> Any:
        """The largest eigenvalue of F V⁻¹."""
        if new.has(sympy.nan, sympy.zoo) or transitions.has(sympy.nan, sympy.zoo):
            return sympy.nan
        size = new.rows
        live = [j for j in range(size) if any(new[:, j]) or any(transitions[:, j])]
        first = [i for i, row in enumerate(live) if any(new[row, :])]
        if not first:
            return sympy.S.Zero
        stays = transitions.extract(live, live).LUsolve(sympy.eye(len(live))[:, first])
        matrix = (new.extract(live, live)[first, :] * stays).applyfunc(sympy.factor)
        if sum(entry != 0 for entry in matrix) > 9:
            raise InputError(
                f"Too many groups of {self.kind} mix for a readable formula. Use the numerical r0."
            )
        # The polynomial is formed on stand-ins for the entries, which keeps them factorised.
        stand_ins = {entry: sympy.Dummy(positive=True) for entry in matrix if entry != 0}
        back = {stand_in: entry for entry, stand_in in stand_ins.items()}
        if len(first) > 1 and matrix.rank(simplify=sympy.cancel) == 1:
            return _tidy(matrix.trace())
        polynomial = matrix.applyfunc(lambda entry: stand_ins.get(entry, 0)).charpoly(sympy.Dummy())
        roots = []
        for factor, _ in sympy.factor_list(polynomial.as_expr(), polynomial.gen)[1]:
            _, *lower = sympy.Poly(factor, polynomial.gen).monic().all_coeffs()
            if not any(lower[:-1]):
                power = _tidy(sympy.factor(-lower[-1].xreplace(back)))
                whole = len(lower) == 1 or power == 0
                roots.append(power if whole else sympy.Pow(power, sympy.S.One / len(lower), evaluate=False))
            elif len(lower) == 2:
                root = (sympy.sqrt(sympy.expand(lower[0] ** 2 - 4 * lower[1])) - lower[0]) / 2
                roots.append(_tidy(root.xreplace(back)))
            else:
                raise InputError(
                    f"R0 of {self.kind} is a root of a polynomial of degree {len(lower)}, which has no "
                    "readable formula. Use the numerical r0."
                )
        roots = [root for root in roots if root != 0] or [sympy.S.Zero]
        return sympy.Max(*roots, evaluate=False) if len(roots) > 1 else roots[0]


def _tidy(expression: Any) -> Any:
    """`expression` with the factors that `factor` writes as (u - 1) turned to (1 - u)."""

    def turned(product: Any) -> Any:
        factors = sympy.Mul.make_args(product)
        turn = [bool(each.is_Add and each.as_coeff_Add()[0] < 0) for each in factors]
        return sympy.Mul(
            (-1) ** sum(turn), *(-each if t else each for each, t in zip(factors, turn, strict=True))
        )

    return expression.replace(lambda each: each.is_Mul, turned)
