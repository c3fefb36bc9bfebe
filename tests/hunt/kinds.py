"""The kinds of problem. Each function fills in a `Draft` with one state or two, and their equations."""

import sympy
from sympy import cos, exp, gamma, pi, sin

from tests.hunt.problems import Draft, T, X, Y

HALF = sympy.S.Half


def _field(d, *, features=(X, T)):
    """Return a smooth function of x and t, at times with a narrow feature in one of its derivatives."""
    formula = d.smooth(X) * d.smooth(T) + d.smooth(X) / 2
    if features and d.chance(0.2):
        variable = d.random.choice(features)
        formula += d.feature(X, 2) * d.smooth(T) if variable == X else d.feature(T, 1) * d.smooth(X)
    return formula


def _reaction(d):
    """Return a rate: mostly harmless, at times stiff, and at times so unstable that rounding matters."""
    return d.random.choice([d.number(-3, 1)] * 4 + [-d.number(10, 1000), d.number(3, 12), d.number(12, 60)])


def _ends(d, u, *, axis=X, fixed=False):
    """Add a value, a slope or a dissipative Robin condition at each end. If `fixed`, a value at the first."""
    for end in (0, 1):
        at = {axis: end}
        value, slope = u(at=at), u(**{axis.name.lower(): 1}, at=at)
        options = [value, value, slope, slope + (2 * end - 1) * d.number(0.1, 3) * value]
        d.equation(value if fixed and not end else d.random.choice(options))


def _diffusion(d, u):
    k = d.positive(X)
    return d.flux(k * u(x=1)) if d.chance(0.4) else d.known(k) * u(x=2)


def steady(d):
    u = d.state("u", d.smooth(X) * d.smooth(X) + (d.feature(X, 2) if d.chance(0.5) else 0), X)
    d.equation(-_diffusion(d, u) + d.number(-3, 3) * u(x=1) - _reaction(d) * u())
    _ends(d, u, fixed=True)
    d.methods = ["pie", "elements"]


def parabolic(d):
    u = d.state("u", _field(d), X, T)
    rate = _reaction(d) + (d.known(d.smooth(d.random.choice([X, T]))) if d.chance(0.3) else 0)
    d.equation(u(t=1), _diffusion(d, u) + d.number(-2, 2) * u(x=1) + rate * u())
    _ends(d, u)
    d.start("u")
    d.methods = ["pie", "elements"]


def coupled(d):
    u, v = (d.state(name, _field(d, features=()), X, T) for name in "uv")
    for own, other, name in ((u, v, "u"), (v, u, "v")):
        d.equation(own(t=1), _diffusion(d, own) + d.number(-3, 2) * own() + d.number(-5, 5) * other())
        _ends(d, own)
        d.start(name)
    d.methods = ["pie", "elements"]


def wave(d):
    u = d.state("u", _field(d, features=()), X, T)
    stiffness, damping = d.positive(X) * u(x=2) + d.number(-3, 1) * u(), d.number(-1, 3)
    if d.chance(0.5):
        d.equation(u(t=2) + damping * u(t=1), stiffness)
        d.equation(u(x=1, at={X: 1}) + d.number(0, 2) * u(t=1, at={X: 1}), plain=True)
        d.start("u", 2)
    else:
        v = d.state("v", u.formula.diff(T), X, T)
        d.equation(u(t=1), v(), forcing=0)
        d.equation(v(t=1) + damping * v(), stiffness)
        d.equation(u(x=1, at={X: 1}) + d.number(0, 2) * v(at={X: 1}), plain=True)
        if d.chance(0.5):
            d.equation(v(at={X: 0}), plain=True)  # It follows from the condition on u.
        d.start("u")
        d.start("v")
    d.equation(u(at={X: 0}), plain=True)


def beam(d):
    timed = d.chance(0.6)
    u = d.state("u", _field(d, features=()), X, T) if timed else d.state("u", d.smooth(X) * d.smooth(X), X)
    order = timed * d.random.choice([1, 2])
    d.equation(u(t=order) * d.number(1, 30) + d.positive(X) * u(x=4) + d.number(-1, 1) * u(x=2))
    for end, orders in enumerate([(0, 1), d.random.choice([(0, 1), (0, 2), (2, 3)])]):
        for k in orders:
            d.equation(u(x=k, at={X: end}), plain=True)
    if timed:
        d.start("u", order)


def transport(d):
    u = d.state("u", _field(d, features=(T,)), X, T)
    if d.chance(0.6):
        inflow = d.random.choice([0, 1])
        d.equation(u(t=1) + (1 - 2 * inflow) * d.positive(X) * u(x=1), _reaction(d) / 4 * u())
        d.equation(u(at={X: inflow}))
        d.methods = ["pie", "dual-petrov"]
    else:
        v = d.state("v", _field(d, features=()), X, T)
        d.equation(u(t=1) + d.positive(X) * u(x=1), d.number(-2, 2) * v())
        d.equation(v(t=1) - d.positive(X) * v(x=1), d.number(-2, 2) * u())
        d.equation(u(at={X: 0}), d.number(-0.9, 0.9) * v(at={X: 0}))
        d.equation(v(at={X: 1}), d.number(-0.9, 0.9) * u(at={X: 1}))
        d.start("v")
    d.start("u")


def ode(d):
    pulse = d.feature(T, 1) if d.chance(0.5) else 0
    a, b = d.state("a", d.smooth(T) + pulse, T), d.state("b", d.smooth(T) * d.smooth(T), T)
    nonlinear = -(a() ** 3) if d.chance(0.4) else 0
    d.equation(a(t=1), _reaction(d) * a() + d.number(-5, 5) * b() + nonlinear)
    order = d.random.choice([1, 2])
    d.equation(b(t=order), -d.number(0, 50) * b() + d.number(-5, 5) * a())
    d.start("a")
    d.start("b", order)


def ode_coupled(d):
    u, z = d.state("u", _field(d, features=()), X, T), d.state("z", d.smooth(T), T)
    d.equation(u(t=1), _diffusion(d, u) + d.smooth(X) * z())
    d.equation(
        z(t=1), _reaction(d) * z() + d.number(-2, 2) * d.random.choice([u(at={X: 1}), u(x=1, at={X: 0})])
    )
    d.equation(u(at={X: 0}), d.number(-1, 1) * z(), plain=True)
    d.equation(u(x=1, at={X: 1}))
    d.start("u")
    d.start("z")
    d.methods = ["pie", "elements"]


def delay(d):
    past = {T: T - d.random.choice([d.number(0.1, 0.9), d.number(0.01, 0.1)])}
    in_space = d.chance(0.4)
    u = d.state("u", _field(d, features=()), X, T) if in_space else d.state("u", d.smooth(T) * d.smooth(T), T)
    delayed = d.random.choice([u(at=past), u(at=past), u() * (1 - u(at=past)) / 3, sin(u(at=past))])
    d.equation(
        u(t=1), (_diffusion(d, u) if in_space else 0) + d.number(-5, 2) * u() + d.number(-5, 5) * delayed
    )
    if in_space:
        _ends(d, u)
    d.start("u")
    d.history("u")


def integral(d):
    """The solution is a second derivative, so that its integrals are known."""
    timed = d.chance(0.6)
    twice = sin(d.number(1, 4) * X + 1) * (d.smooth(T) if timed else 1) + X**3
    once = twice.diff(X)
    u = d.state("u", once.diff(X), *(X, T)[: 1 + timed])
    lower, upper, inside = d.place(X, 0), d.place(X, 1), "u(s, t)" if timed else "u(s)"
    first, length = once.subs(X, 0), d.unit(X)
    text, value, scale = d.random.choice(
        [
            (f"{inside}, s, {lower}, {upper}", once.subs(X, 1) - first, length),
            (f"{inside}, s, {lower}, x", once - first, length),
            (f"(x - s)*{inside}, s, {lower}, x", twice - twice.subs(X, 0) - X * first, length**2),
        ]
    )
    term = d.term(f"integral({text})", value, 1 / (scale * u.unit))
    d.equation(u(t=1) if timed else u(), _diffusion(d, u) + d.number(-4, 4) * d.smooth(X) * term)
    _ends(d, u, fixed=True)
    if timed:
        d.start("u")
    d.methods = ["pie", "elements"]


def point_terms(d):
    """A value at an inner point, and at times a load there that is proportional to it."""
    timed, place = d.chance(0.5), d.number(0.2, 0.8)
    if timed or d.chance(0.4):
        u = d.state("u", _field(d, features=()), X, T) if timed else d.state("u", d.smooth(X), X)
        d.equation(u(t=1) if timed else u(), _diffusion(d, u) + d.number(-3, 1) * u(at={X: place}))
        _ends(d, u, fixed=True)
    else:
        smooth, kink = d.smooth(X), d.number(-2, 2)
        u = d.state("u", smooth + kink * abs(X - place) / 2, X)
        load = d.term(f"dx(heaviside(x - ({d.place(X, place)})))", 0, d.unit(X))
        size = kink + d.number(0.1, 3) * (u(at={X: place}) - smooth.subs(X, place))
        d.equation(d.term("u_xx", smooth.diff(X, 2), d.unit(X) ** 2 / u.unit), size * load, plain=True)
        for end in (0, 1):
            d.equation(u(at={X: end}))
    if timed:
        d.start("u")


def nonlinear(d):
    timed = d.chance(0.75)
    formula = _field(d) if timed else d.smooth(X) + (d.feature(X, 2) if d.chance(0.4) else 0)
    u = d.state("u", formula / 2, *(X, T)[: 1 + timed])
    options = [_diffusion(d, u) - d.number(0.1, 3) * u() ** 3, d.flux((1 + u() ** 2) * u(x=1))]
    if timed:
        options += [_diffusion(d, u) - u() * u(x=1), u(x=2) + _reaction(d) * sin(u())]
    d.equation(u(t=1) if timed else u(), d.random.choice(options))
    if timed:
        _ends(d, u)
        d.start("u")
    else:  # With a condition on the slope there may be several solutions.
        for end in (0, 1):
            d.equation(u(at={X: end}))


def narrow_coefficient(d):
    """There is no forcing, so a solver that misses the feature is wrong everywhere."""
    form, strength = d.random.randrange(4), d.number(0.2, 1)
    if form < 2:
        step = d.feature(T, 1)
        rate = d.known(strength * step.diff(T))
        if form == 0:
            z = d.state("z", exp(-T - strength * step), T)
            d.equation(z(t=1), -(1 + rate) * z(), forcing=0)
            d.start("z")
            return
        u = d.state("u", exp(-T - strength * step) * sin(pi * X), X, T)
        d.equation(u(t=1), u(x=2) / pi**2 - rate * u(), forcing=0)
    elif form == 2:
        step = d.feature(X, 1)
        u = d.state("u", X + strength * step + 2, X)
        d.equation(d.flux(d.known(1 / (1 + strength * step.diff(X))) * u(x=1)), forcing=0)
    else:
        shape, timed = 2 + X + strength * d.feature(X, 2), d.chance(0.5)
        u = d.state("u", shape * exp(-T), X, T) if timed else d.state("u", shape, X)
        potential = d.known(shape.diff(X).diff(X) / shape)
        d.equation(u(t=1) + u() if timed else sympy.S.Zero, u(x=2) - potential * u(), forcing=0)
    for end in (0, 1):
        d.equation(u(at={X: end}), plain=True)
    if u.formula.has(T):
        d.start("u")
    d.methods = ["pie", "elements"]


def narrow_start(d):
    """A Gaussian that spreads; the conditions follow it."""
    place, width = d.number(0.2, 0.8), d.number(1, 9) / 10 ** d.random.randint(2, 5)
    spread = width**2 + T / 25
    u = d.state("u", 1 + exp(-((X - place) ** 2) / spread) / sympy.sqrt(spread) / 10, X, T)
    d.narrow(X, place, width)
    d.equation(u(t=1), u(x=2) / 100, forcing=0)
    for end in (0, 1):
        d.equation(u(at={X: end}), plain=True)
    d.start("u")
    d.methods = ["pie", "elements"]


def growth(d):
    """A mode that starts from rest under a smooth forcing, and so is tiny during the first long steps."""
    rate, terms = sympy.S(d.random.choice([3, 10, 30, 60, 100, 300])), d.random.randint(1, 6)
    turn = d.random.choice([0, 0, d.random.randint(10, 300)])
    root = rate + sympy.I * turn
    taylor = sum(
        sympy.re(sympy.expand(root**k)) * T**k / sympy.factorial(k) for k in range(terms + bool(turn))
    )
    in_space = d.chance(0.5)
    shape = sin(pi * X) if in_space else 1
    u = d.state("u", (exp(rate * T) * cos(turn * T) - taylor) * shape, *(X, T)[not in_space :])
    # In space the operator is shifted so that sin(pi x) has the same rate.
    spatial = (u(x=2) / pi**2 + u()) * d.number(1, 20) if in_space else 0
    if turn:
        forcing = -(taylor.diff(T, 2) - 2 * rate * taylor.diff(T) + (rate**2 + turn**2) * taylor)
        left = u(t=2) - 2 * rate * u(t=1) + (rate**2 + turn**2) * u()
    else:
        forcing, left = rate * taylor - taylor.diff(T), u(t=1) - rate * u()
    d.equation(left, spatial, forcing=sympy.expand(forcing) * shape)
    for end in (0, 1) if in_space else ():
        d.equation(u(at={X: end}), forcing=0)
    d.start("u", 1 + bool(turn))
    if not turn:
        d.methods = ["fractional", "elements" if in_space else "pie"]


def nonlinear_growth(d):
    """A tiny seed beside a state of ordinary size. It saturates, or turns on a limit cycle."""
    rate = sympy.S(d.random.choice([10, 30, 60, 200]))
    delay, form = rate * d.number(0.3, 0.9), d.random.randrange(3)
    if form == 0:
        radius, turn = 1 / sympy.sqrt(1 + exp(2 * (delay - rate * T))), d.random.randint(5, 100)
        a, b = d.state("a", radius * cos(turn * T), T), d.state("b", radius * sin(turn * T), T)
        gain = rate * (1 - a() ** 2 - b() ** 2)
        d.equation(a(t=1), gain * a() - turn * b(), forcing=0)
        d.equation(b(t=1), gain * b() + turn * a(), forcing=0)
        d.start("a")
        d.start("b")
        return
    # The second form is on a background of 1, where the seed may be lost to rounding.
    level = d.random.choice([0, 1])
    u = d.state("u", level + 1 / (1 + exp(delay - rate * T)), *(X, T)[form == 1 :])
    d.equation(u(t=1), rate * (u() - level) * (1 + level - u()) + (u(x=2) if form == 2 else 0), forcing=0)
    for end in (0, 1) if form == 2 else ():
        d.equation(u(x=1, at={X: end}), forcing=0)
    d.start("u")


def hidden_growth(d):
    """An unstable mode with a seed far below the rest of the solution, driven from inside or at the ends."""
    rate, seed = sympy.S(d.random.choice([10, 25, 40, 80])), sympy.S(10) ** -d.random.randint(4, 24)
    if d.chance(0.5):
        u = d.state("u", sin(2 * pi * X) * exp(-T) + seed * sin(pi * X) * exp(rate * T), X, T)
        d.equation(u(t=1), (rate + 1) / (3 * pi**2) * u(x=2) + (4 * rate + 1) / 3 * u(), forcing=0)
        for end in (0, 1):
            d.equation(u(at={X: end}), forcing=0)
    else:
        shape = (cos(pi * X) + 2 * sin(pi * X) / pi) * exp(-(pi**2) * rate * T / 4)
        u = d.state("u", shape + seed * exp(2 * X + rate * T), X, T)
        d.equation(u(t=1), rate / 4 * u(x=2), forcing=0)
        for end in (0, 1):
            d.equation(u(x=1, at={X: end}), 2 * u(at={X: end}), forcing=0)
    d.start("u")
    d.methods = ["pie", "elements", "fractional"]


def layered(d):
    """Two media, as a coefficient that jumps or as two states on their own intervals."""
    place, ratio = d.number(0.2, 0.8), d.random.choice([d.number(0.1, 9), sympy.S(1000)])
    level, slope = d.smooth(T), d.smooth(T)
    left = level + slope * (X - place) + d.smooth(T) * (X - place) ** 2
    right = level + slope / ratio * sin(X - place)
    if d.chance(0.5):
        u, v = d.state("u", left, X, T), d.state("v", right, X, T)
        d.intervals = {"u": (0, place), "v": (place, 1)}
        d.equation(u(t=1), u(x=2) - (u() ** 3 if d.chance(0.3) else u()), plain=True)
        d.equation(v(t=1), ratio * v(x=2), plain=True)
        d.equation(u(at={X: place}), v(at={X: place}), forcing=0)
        d.equation(u(x=1, at={X: place}), ratio * v(x=1, at={X: place}), forcing=0)
        d.start("v")
    else:
        u = v = d.state("u", sympy.Piecewise((left, place > X), (right, True)), X, T)
        d.equation(u(t=1), d.flux(sympy.Piecewise((1, place > X), (ratio, True)) * u(x=1)), plain=True)
        d.methods = ["pie", "elements"]
    d.equation(u(at={X: 0}))
    d.equation(v(x=1, at={X: 1}))
    d.start("u")


def rough_start(d):
    """A jump in the initial data, which the heat equation smooths."""
    place, spread = d.random.choice([0, d.number(0.2, 0.8)]), d.number(0.1, 2)
    # The faint age gives the formula a value at t = 0.
    u = d.state("u", 1 + sympy.erfc((X - place) / (2 * sympy.sqrt(spread * T + sympy.S(10) ** -60))), X, T)
    d.equation(u(t=1), spread * u(x=2), forcing=0)
    for end in (0, 1):
        d.equation(u(at={X: end}), plain=True)
    d.typed(f"u(x, 0) = {d.text(u.unit * sympy.Piecewise((3, place > X), (1, True)))}")
    d.after_start = True
    d.methods = ["pie", "elements", "fractional"]


def thin_layer(d):
    """A steady boundary layer, or many waves."""
    rate = sympy.S(d.random.choice([30, 300, 3000, 30000]))
    if d.chance(0.6):
        u = d.state("u", exp(rate * (X - 1)) + d.smooth(X), X)
        d.narrow(X, 1 - 3 / rate, 1 / rate)
        smooth = u.formula - exp(rate * (X - 1))
        d.equation(u(x=1), u(x=2) / rate, forcing=smooth.diff(X) - smooth.diff(X, 2) / rate)
    else:
        rate = sympy.sqrt(rate) * d.number(1, 2)
        u = d.state("u", sin(rate * X + 1) + X, X)
        d.equation(u(x=2) / rate**2 + u(), forcing=X)
    for end in (0, 1):
        d.equation(u(at={X: end}))
    d.methods = ["pie", "elements", "fractional"]


def many_periods(d):
    turn = d.random.choice([20, 100, 400]) * d.number(1, 2)
    form = d.random.randrange(3)
    if form == 0:
        u = d.state("u", sin(turn * T + 1) * d.smooth(X), X, T)
        d.equation(u(t=1), _diffusion(d, u) - (u() ** 3 if d.chance(0.3) else u()))
    elif form == 1:
        u = d.state("u", exp(sympy.I * turn * T) * sin(pi * X) + d.smooth(X), X, T)
        d.equation(sympy.I * u(t=1), turn / pi**2 * u(x=2))
    else:
        u = d.state("u", cos(turn * T) * sin(pi * X) + X, X, T)
        d.equation(u(t=2), (turn / pi) ** 2 * u(x=2), forcing=0)
    for end in (0, 1):
        d.equation(u(at={X: end}), plain=True)
    d.start("u", 1 + (form == 2))


def periodic_or_polar(d):
    if d.chance(0.5):
        u = d.state("u", exp(sin(2 * pi * X - d.number(-6, 6) * T)) * d.smooth(T), X, T)
        drift = u() if d.chance(0.4) else d.number(-3, 3)
        d.equation(u(t=1), d.number(0.01, 1) * u(x=2) + drift * u(x=1) / 4)
        for order in (0, 1):
            d.equation(u(x=order, at={X: 0}), u(x=order, at={X: 1}), forcing=0)
    else:
        d.from_origin()
        power, even = d.random.choice([1, 2]), d.smooth(X)
        u = d.state("u", even.subs(X, X**2) * d.smooth(T) + X**2, X, T)
        laplacian = u.formula.diff(X, 2) + power * sympy.expand(u.formula.diff(X) / X, deep=False)
        sink = u() ** 3 / 9 if d.chance(0.4) else u()
        forcing = u.formula.diff(T) - laplacian + (u.formula**3 / 9 if sink != u() else u.formula)
        d.equation(u(t=1) + sink, u(x=2) + power * u(x=1) / X, forcing=forcing)
        d.equation(u(at={X: 1}))
    d.start("u")
    d.methods = ["auto", "elements"]


def outputs(d):
    once = d.smooth(X) * d.smooth(T) + 3 * exp(X)
    u = d.state("u", once.diff(X), X, T)
    d.equation(u(t=1), _diffusion(d, u) - (u() ** 3 / 9 if d.chance(0.3) else u()))
    _ends(d, u)
    d.start("u")
    text = f"integral(u(s, t), s, {d.place(X, 0)}, {d.place(X, 1)})"
    d.output("mean", d.term(text, once.subs(X, 1) - once.subs(X, 0), 1 / (d.unit(X) * u.unit)))
    d.output("flux", u(x=1, at={X: d.random.choice([0, 1, d.number(0.1, 0.9)])}))
    d.methods = ["elements"]


def sampled(d):
    """An input that is given by samples is integrated, or is a rate of decay."""
    signal, total = d.samples(d.random.choice([3, 11, 40]))
    in_space = d.chance(0.5)
    if in_space or d.chance(0.5):
        u = d.state("u", (1 + total) * (sin(pi * X) if in_space else 1), *(X, T)[not in_space :])
        d.equation(u(t=1), u(x=2) / pi**2 + u() + signal * sin(pi * X) if in_space else signal, forcing=0)
    else:
        u = d.state("u", exp(-total), T)
        d.equation(u(t=1), -signal * u(), forcing=0)
    for end in (0, 1) if in_space else ():
        d.equation(u(at={X: end}), forcing=0)
    d.start("u")
    d.methods = ["auto", "elements"] if in_space else ["auto"]


def delayed_growth(d):
    """A mode exp(λ t) of a retarded or a neutral equation, on a steady part that may be far larger."""
    lag, rate, turn = d.number(0.02, 0.4), d.number(-3, 25), d.number(0, 60)
    seed = sympy.S(10) ** -d.random.randint(0, 12)
    z = d.state("z", d.random.choice([0, 1]) + seed * exp(rate * T) * cos(turn * T), T)
    neutral = d.number(-0.5, 0.5) if d.chance(0.3) else 0
    # λ (1 - neutral exp(-λ lag)) = own + delayed exp(-λ lag), in its real and imaginary part.
    real, imaginary = exp(-rate * lag) * cos(turn * lag), -exp(-rate * lag) * sin(turn * lag)
    delayed = (turn - neutral * (rate * imaginary + turn * real)) / imaginary
    own = rate - neutral * (rate * real - turn * imaginary) - delayed * real
    level, past = z.formula.as_independent(T, as_Add=True)[0], {T: T - lag}
    faint = sympy.S(10) ** -300 * z() ** 2 if d.chance(0.4) else 0
    right = own * z() + delayed * z(at=past) + neutral * z(t=1, at=past) + faint
    d.equation(z(t=1), right, forcing=-(own + delayed) * level)
    d.start("z")
    d.history("z")


def _lowered(powers, variable, order):
    """Return the derivative of a sum of powers; of a negative order, the integral."""
    return sum(c * gamma(p + 1) / gamma(p + 1 - order) * variable ** (p - order) for p, c in powers)


def fractional(d):
    order, form = d.number(0.15, 0.95), d.random.randrange(4)
    powers = [(order + d.number(0, 2), d.number(0.5, 2)), (d.number(1, 3), d.number(-1, 1))]
    if form < 2:
        shape = (d.smooth(X) + (d.feature(X, 2) if d.chance(0.2) else 0)) if form else 1
        u = d.state("u", (1 + _lowered(powers, T, 0)) * shape, *(X, T)[1 - form :])
        memory = d.term(
            f"caputo(u, t, {order})", _lowered(powers, T, order) * shape, d.unit(T) ** order / u.unit
        )
        d.equation(memory, (d.positive(X) * u(x=2) if form else 0) + _reaction(d) / 8 * u())
        if form:
            _ends(d, u)
        d.start("u")
        return
    d.from_origin()
    if form == 2:
        u = d.state("u", _lowered(powers := [(p + 1, c) for p, c in powers], X, 0), X)
        scale = d.unit(X) ** (1 + order) / u.unit
        d.equation(
            d.term(f"rl(u, x, {1 + order})", _lowered(powers, X, 1 + order), scale), d.number(0, 3) * u()
        )
        for end in (0, 1):
            d.equation(u(at={X: end}))
    else:
        u = d.state("u", 1 + _lowered(powers, X, 0), X)
        value = gamma(order) * _lowered([(0, 1), *powers], X, -order)
        abel = d.term(f"integral(u(s)/(x - s)^({1 - order}), s, 0, x)", value, d.unit(X) ** -order / u.unit)
        d.equation(u() * int(d.chance(0.7)) + d.number(0.1, 2) * abel, plain=True)


def fractional_growth(d):
    """The Mittag-Leffler function of order 1/2, less the first terms of its series."""
    root, terms = sympy.S(d.random.choice([2, 4, 6, 10, 15])), d.random.randint(1, 8)
    series = [(root * sympy.sqrt(T)) ** k / gamma(1 + k * HALF) for k in range(terms)]
    in_space = d.chance(0.4)
    shape = sin(pi * X) if in_space else 1
    formula = (sympy.Function("erfcx")(-root * sympy.sqrt(T)) - sum(series)) * shape
    u = d.state("u", formula, *(X, T)[not in_space :])
    memory = d.term("caputo(u, t, 0.5)", 0, d.unit(T) ** HALF / u.unit)
    spatial = u(x=2) / pi**2 + u() if in_space else 0
    d.equation(memory, root * u() + spatial, forcing=root * series[-1] * shape, plain=True)
    for end in (0, 1) if in_space else ():
        d.equation(u(at={X: end}), forcing=0)
    d.typed("u(x, 0) = 0" if in_space else "u(0) = 0")


def endless(d):
    """The heat equation for all time, or by the same method up to a finite one."""
    formula = d.smooth(X) * exp(-d.number(0.5, 3) * T) + d.smooth(X)
    if d.chance(0.2):
        formula += d.feature(T, 1) * d.smooth(X)
    u = d.state("u", formula, X, T)
    d.equation(u(t=1), d.number(0.3, 2) * u(x=2) + d.number(-1, 1) * u(x=1) + d.number(-3, 1) * u())
    for end in (0, 1):
        d.equation(u(at={X: end}))
    d.start("u")
    d.methods, d.t_end, d.tol = ["sinc"], d.random.choice([1, sympy.oo]), max(d.tol, 1e-8)


def box(d):
    timed = d.chance(0.4)
    formula = d.smooth(X) * d.smooth(Y) * (d.smooth(T) if timed else 1) + sin(X + d.number(-2, 2) * Y)
    if not timed and d.chance(0.2):
        formula += d.feature(X, 2) * d.smooth(Y)
    u = d.state("u", formula, *(X, Y, T)[: 2 + timed])
    d.equation(
        u(t=1) if timed else u(), d.positive(X) * u(x=2) + d.positive(Y) * u(y=2) + d.number(-3, 1) * u()
    )
    _ends(d, u, fixed=True)
    _ends(d, u, axis=Y)
    if timed:
        d.start("u")
    d.tol = max(d.tol, 1e-8)


KINDS = [
    *(steady, parabolic, coupled, wave, beam, transport, ode, ode_coupled, delay, integral, point_terms),
    *(nonlinear, narrow_coefficient, narrow_start, growth, nonlinear_growth, fractional, fractional_growth),
    *(endless, box, hidden_growth, layered, rough_start, thin_layer, many_periods, periodic_or_polar),
    *(outputs, sampled, delayed_growth),
]


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def draw(seed):
    """Return the problem of a seed. The kinds take turns."""
    draft = Draft(seed)
    kind_of(seed)(draft)
    return draft.finished()
