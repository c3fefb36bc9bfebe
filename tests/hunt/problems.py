"""Build a problem from its solution. It is written on the unit square, and printed in random units."""

import random

import attrs
import numpy as np
import scipy.special
import sympy
from sympy.printing.str import StrPrinter

# Place and time, each from 0 to 1.
X, Y, T = sympy.symbols("X Y T")

_NAMES = "sin", "cos", "exp", "sqrt", "tanh", "log", "pi", "where", "sign"
_NUMPY = {name: getattr(np, name) for name in _NAMES}
_NUMPY |= {"erf": scipy.special.erf, "erfcx": scipy.special.erfcx, "gamma": scipy.special.gamma}
_NUMPY["erfc"] = scipy.special.erfc
_NUMPY |= {"atan": np.arctan, "max": np.maximum, "min": np.minimum}

# A bump in y = (v - c)/w, its integral and the integral of that.
_ERF = "sqrt(pi)/2*erf({y})", "(sqrt(pi)*{y}*erf({y}) + exp(-{y}**2))/2"
SHAPES = [
    ("exp(-{y}**2)", *_ERF),
    ("2**(-{y}**2/log(2))", *_ERF),
    ("exp(-({v}**2 - 2*{c}*{v} + {c}**2)/{w}**2)", *_ERF),
    ("1/(1 + {y}**2)**2", "({y}/(1 + {y}**2) + atan({y}))/2", "{y}*atan({y})/2"),
    ("1 - tanh({y})**2", "tanh({y})", "abs({y}) + log(1 + exp(-2*abs({y})))"),
    ("where(abs({y}) < 1, 1, 0)", "max(-1, min({y}, 1))", "where(abs({y}) < 1, ({y}**2 + 1)/2, abs({y}))"),
    (
        "max(0, 1 - abs({y}))",
        "where(abs({y}) < 1, {y} - {y}*abs({y})/2, sign({y})/2)",
        "where(abs({y}) < 1, {y}**2/2 - abs({y})**3/6 + 1/6, abs({y})/2)",
    ),
]


class Feature(sympy.Function):
    """``Feature(shape, level, v, c, w)``: one of the `SHAPES`, integrated `level` times."""

    def _eval_derivative(self, symbol):
        shape, level, v, c, w = self.args
        assert level > 0
        return Feature(shape, level - 1, v, c, w) * v.diff(symbol) / w


class _Printer(StrPrinter):
    def __init__(self, spellings):
        super().__init__({"order": "none"})
        self._spellings = spellings

    def _print_Symbol(self, symbol):
        return self._spellings.get(symbol, symbol.name)

    def _print_Exp1(self, _):
        return "exp(1)"

    def _print_ImaginaryUnit(self, _):
        return "(1j)"

    def _print_Piecewise(self, node):
        (first, test), (second, _) = node.args
        return f"where({self._print(test)}, {self._print(first)}, {self._print(second)})"

    def _print_Abs(self, node):
        return f"abs({self._print(node.args[0])})"

    def _print_Feature(self, node):
        v, c, w = (f"({self._print(each)})" for each in node.args[2:])
        return f"({SHAPES[node.args[0]][node.args[1]].format(y=f'(({v} - {c})/{w})', v=v, c=c, w=w)})"


def evaluator(expr, spellings, variables):
    """Return the formula as a NumPy function of the named variables."""
    text = _Printer(spellings).doprint(expr)
    function = eval(f"lambda {', '.join(variables)}: {text}", dict(_NUMPY))  # noqa: S307

    def values(*points):
        with np.errstate(all="ignore"):
            return function(*(np.asarray(each, float) for each in points)) + 0 * sum(points)

    return values


@attrs.frozen
class Problem:
    """The arguments of ``pde.System`` and of ``galerkin.solve``, the solution, and places to look at."""

    text: str
    system: dict
    solve: dict
    exact: dict
    places: dict

    def __str__(self):
        return f"galerkin.solve(pde.System({self.text!r}, **{self.system}), **{self.solve})"


class Draft:
    """A problem in the making. Each equation gets the forcing that makes the chosen solution exact."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.tol = self.random.choice([1e-10, 1e-10, 1e-8, 1e-6, 1e-4])
        self.methods, self.t_end, self.intervals = ["auto"], 1, {}
        self._outputs, self.after_start = {}, False
        self._scaled = self.chance(0.5)
        self._units = {each: self._unit() for each in (X, Y, T)}
        self._start = self.random.choice([0, 0, 0, -1, 2]) * self._units[X]
        self._spellings = {Y: _times(1 / self._units[Y], "y"), T: _times(1 / self._units[T], "t")}
        self._spellings[X] = _times(1 / self._units[X], f"(x - ({self._start}))" if self._start else "x")
        self._states, self._values, self._equations, self._places = {}, {}, [], {}
        self._parameters, self._inputs, self._history, self._narrowest = {}, {}, {}, 1

    def chance(self, probability):
        return self.random.random() < probability

    def number(self, lower, upper):
        """Return a number of two decimals other than 0."""
        return sympy.Rational(self.random.randint(round(100 * lower), round(100 * upper)) or 1, 100)

    def _unit(self):
        return sympy.S(10) ** (self.random.randint(-9, 9) * self._scaled)

    def from_origin(self):
        self._start, self._spellings[X] = 0, _times(1 / self._units[X], "x")

    def smooth(self, variable):
        """Return an entire function of size about 1."""
        rate, phase = self.number(0.5, 6), self.number(0, 3)
        options = [
            sympy.sin(rate * variable + phase),
            sympy.exp(-rate * variable / 2),
            (variable - phase / 3) ** 2,
        ]
        return self.random.choice(options) + self.number(-1, 1)

    def positive(self, variable):
        """Return a coefficient: half of the time a constant."""
        level = self.number(0.2, 2)
        return level if self.chance(0.5) else level * (1 + sympy.cos(self.number(1, 4) * variable) / 2)

    def feature(self, variable, level):
        """Return a narrow bump of area about 1 at a random place, integrated `level` times."""
        shape, place = (
            self.random.randrange(len(SHAPES)),
            sympy.Rational(self.random.randint(500, 9500), 10**4),
        )
        # The expanded square loses (c/w)^2 roundings.
        width = self.number(1, 9) / 10 ** self.random.randint(3, 4 if shape == 2 else 7)
        self.narrow(variable, place, width)
        return Feature(shape, level, variable, place, width) * width ** (level - 1)

    def narrow(self, variable, place, width):
        """Note a feature: the answer is checked there, and no callable may hold it if it is too narrow."""
        self._narrowest = min(self._narrowest, width)
        self._places.setdefault(variable, []).extend(
            float(place + k * width) for k in (-3, -0.7, 0.1, 0.6, 2)
        )

    def state(self, name, formula, *variables):
        """Return the function that gives the state's terms, as in ``u(x=2)`` or ``u(x=1, at={X: 0})``."""
        unit = self._unit()
        self._states[name] = formula, variables, unit

        def term(x=0, y=0, t=0, at=None):
            orders, at = {X: x, Y: y, T: t}, at or {}
            text = name + "_" * any(orders.values()) + "x" * x + "y" * y + "t" * t
            if at or X not in variables:
                text += f"({', '.join(self.place(v, at.get(v, v)) for v in variables)})"
            value = formula
            for variable, order in orders.items():
                for _ in range(order):
                    value = value.diff(variable)
            scale = sympy.prod(self._units[v] ** order for v, order in orders.items()) / unit
            return self.term(text, value.xreplace({v: sympy.S(p) for v, p in at.items()}), scale)

        term.unit, term.formula = unit, formula
        return term

    def term(self, text, value, scale=1):
        """Return a symbol that prints as the text, and has the value for the solution."""
        symbol = sympy.Symbol(_times(scale, text))
        self._values[symbol] = value
        return symbol

    def unit(self, variable):
        return self._units[variable]

    def place(self, variable, share):
        """Return the text of a coordinate: the variable, a number, or a time with a delay."""
        if share == variable:
            return variable.name.lower()
        if sympy.S(share).has(T):
            return f"t - {(T - share) * self._units[T]}"
        return str(share * self._units[variable] + (self._start if variable == X else 0))

    def flux(self, expr):
        """Return the derivative in x of an expression in terms, typed as ``dx(...)``."""
        return self.term(f"dx({self.text(expr)})", expr.xreplace(self._values).diff(X), self._units[X])

    def text(self, expr):
        return _Printer(self._spellings).doprint(expr)

    def known(self, expr, *, may_be_input=False):
        """Return a known function as the formula itself, or at times as a callable or an input."""
        variables = [each for each in (X, Y, T) if expr.has(each)]
        seen = self._narrowest > (0, 2e-4, 6e-3, 0.5)[len(variables)]
        if not variables or self.chance(0.75):
            return expr
        names, name = (
            [each.name.lower() for each in variables],
            f"f{len(self._parameters) + len(self._inputs)}",
        )
        if may_be_input and T in variables and Y not in variables and self.chance(0.5):
            as_callable = seen and self.chance(0.5)
            self._inputs[name] = evaluator(expr, self._spellings, names) if as_callable else self.text(expr)
        elif seen:
            self._parameters[name] = evaluator(expr, self._spellings, names)
        else:
            return expr
        return self.term(f"{name}({', '.join(names)})", expr)

    def equation(self, left, right=sympy.S.Zero, *, forcing=None, plain=False):
        """Add ``left = right + forcing``. If `plain`, the forcing stays a formula."""
        if forcing is None:
            forcing = (left - right).xreplace(self._values)
        if not plain:
            forcing = self.known(sympy.S(forcing), may_be_input=True)
        sides = [self.text(left), self.text(right + forcing)]
        self._equations.append(" = ".join(sides[:: -1 if self.chance(0.15) else 1]))

    def typed(self, text):
        self._equations.append(text)

    def start(self, name, order=1):
        """Add the initial data of a state of that order in time."""
        formula, variables, unit = self._states[name]
        point = ", ".join([*(each.name.lower() for each in variables[:-1]), "0"])
        for k in range(order):
            value = self.known(formula.diff(T, k).xreplace({T: sympy.S.Zero}))
            self._equations.append(
                f"{name}{'_t' * k}({point}) = {self.text(value * unit / self._units[T] ** k)}"
            )

    def output(self, name, expr):
        self._outputs[name] = expr

    def samples(self, count):
        """Return an input that is given by random samples, and its integral from 0, as a function of T."""
        times = np.linspace(0, 1, count)
        values = np.array([self.random.uniform(0.5, 1.5) for _ in times])
        self._inputs["w"] = (times * float(self._units[T])).tolist(), values.tolist()
        kinks = np.diff(np.diff(values) / np.diff(times), prepend=0)
        ramps = (kink * (T - time + abs(T - time)) ** 2 / 8 for time, kink in zip(times, kinks, strict=False))
        return self.term("w(t)", 0), values[0] * T + sum(ramps)

    def history(self, name):
        formula, _, unit = self._states[name]
        self._history[name] = self.text(formula * unit)

    def finished(self):
        self.random.shuffle(self._equations)
        used = [v for v in (X, Y, T) if any(v in variables for _, variables, _ in self._states.values())]
        ends = {v.name.lower(): (self.place(v, 0), self.place(v, 1)) for v in used if v != T}
        system = {"domain": ends if len(ends) > 1 else ends.get("x"), "parameters": self._parameters}
        system |= {"inputs": list(self._inputs), "history": self._history}
        system["outputs"] = {name: self.text(expr) for name, expr in self._outputs.items()}
        system["intervals"] = {
            name: (self.place(X, a), self.place(X, b)) for name, (a, b) in self.intervals.items()
        }
        solve = {"t_end": T in used and float(self.t_end * self._units[T]), "tol": self.tol}
        solve |= {
            "method": "auto" if self.chance(0.6) else self.random.choice(self.methods),
            "inputs": self._inputs,
        }
        exact = {
            name: evaluator(formula * unit, self._spellings, [each.name.lower() for each in variables])
            for name, (formula, variables, unit) in self._states.items()
        }
        exact |= {
            name: evaluator(expr.xreplace(self._values), self._spellings, ["t"] * (T in used))
            for name, expr in self._outputs.items()
        }
        if self.chance(0.1):
            solve["degree"] = self.random.choice([6, 12, 24])
        system, solve = ({key: value for key, value in each.items() if value} for each in (system, solve))
        places = {variable.name.lower(): shares for variable, shares in self._places.items()}
        places["span"] = float(self._units[T])
        places["first"] = 1e-9 * self.after_start
        return Problem("; ".join(self._equations), system, solve, exact, places)


def _times(factor, text):
    return text if factor == 1 else f"({factor}*{text})"
