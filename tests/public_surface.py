"""List the public names with their signatures. ``python -m tests.public_surface`` prints the list."""

import inspect
from importlib import import_module

from galerkin.methods import METHODS
from opvar.errors import ExplainedError
from pde.designs.results import Design
from pde.proofs import results
from pde.proofs.maps import StabilityMap

MODULES = ["opvar", "opvar.lpi", "opvar.strategies", "pde", "galerkin"]
# An observer has every field of a design, and a design every field of a bound.
RESULTS = {"Certificate": results.Certificate, "Margin": results.Margin, "Observer": Design}
# The other classes are results: users read them, and do not build them.
BUILT_BY_USERS = {"Opvar", "System", "Program", "TensorOpvar"}
# What one of our packages needs from a class of another. These are not in the reference, and may change.
INTERNAL = {
    "opvar.lpi.Program": {"search"},
    "result Certificate": {"checked", "claim", "evidence", "system"},
    "result Margin": {"to_data"},
    "result Observer": {"to_data"},
    "pde.Pie": {"steepness"},
    "pde.System": {"linear_form", "model", "on_box", "scope", "sweep"},
}


def arguments(function):
    """The signature without its annotations, which may be reworded."""
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return str(inspect.Signature(parameters))


def members(label, kind):
    for name in sorted(set(dir(kind)) - INTERNAL.get(label, set())):
        member = getattr(kind, name, None)
        if name == "__call__" and inspect.isfunction(member):
            yield f"{label}.{name}{arguments(member)}"
        elif not name.startswith("_"):
            yield f"{label}.{name}{arguments(member) if inspect.isroutine(member) else ''}"


def describe(label, value):
    if inspect.isclass(value) and issubclass(value, Exception):
        hidden = (ExplainedError, Exception, BaseException, object)
        bases = [base.__name__ for base in value.__mro__[1:] if base not in hidden]
        yield f"{label} < {' < '.join(bases)}"
    elif inspect.isclass(value):
        yield label + (arguments(value) if value.__name__ in BUILT_BY_USERS else "")
        yield from members(label, value)
    else:
        yield label + (arguments(value) if inspect.isroutine(value) else "")


def surface():
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


def returned():
    """What users reach without a name of its own: each method's options, and the results of proofs."""
    for name, method in METHODS.items():
        own = ", ".join(f"{option}={default!r}" for option, default in method.options.items())
        yield f"method {name}(system, options{', *, ' * bool(own)}{own})"
    for name, kind in {**RESULTS, "StabilityMap": StabilityMap}.items():
        yield from members(f"result {name}", kind)


if __name__ == "__main__":
    print(*surface(), *returned(), sep="\n")
