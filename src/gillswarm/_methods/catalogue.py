"""Every method, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace

from gillswarm._errors import UsageError, suggestion
from gillswarm._methods.leaps import BinomialTauLeaping, Leap, TauLeaping
from gillswarm._methods.method import Kernel, Method
from gillswarm._methods.size import Size, has_hubs, size_of
from gillswarm._model.process import Process

MOST_FOR_TREE = 5000  # measured with benchmarks/methods.py: see docs/performance.md

MethodArgument = str | TauLeaping | BinomialTauLeaping


def _search(
    header: str, search: str, keeper: str, grouped: bool = False
) -> Callable[[Method, Size], Kernel]:
    """A search paired with a keeper: see kernels/methods/exact/exact.h."""
    kernel = Kernel(
        f"Exact<{search}, {keeper}>",
        (f"exact/{header}", "exact/keepers.h"),
        passes=True,
        grouped=grouped,
    )
    return lambda method, size: kernel


def _direct(method: Method, size: Size) -> Kernel:
    if size is Size.SMALL:
        return Kernel(
            "Direct<false>", ("exact/direct.h",), unrolled=True, has_single=True, passes=True
        )
    if size is Size.MEDIUM:
        return Kernel("Blocked", ("exact/blocked.h",), blocked=True, passes=True)
    return _search("linear.h", "Linear<false>", "Recomputed")(method, size)


def _leaping(method: Method, size: Size) -> Kernel:
    leap, small = method.leap, size is Size.SMALL
    assert leap
    if small:
        exact = Kernel("Direct<true>", ("exact/direct.h",))
    else:
        exact = _search("tree.h", "Tree", "Bounded")(method, size)
    adaptive = leap.tau is None
    return Kernel(
        f"Leaping<{exact.type}, {leap.order}, {adaptive:d}, {leap.binomial:d}>",
        (*exact.headers, "leaps/leaping.h"),
        unrolled=small,
        leaps=True,
        numbers=(leap.epsilon, leap.tau or 0),
    )


METHODS = {
    method.name: method
    for method in (
        Method("direct", _direct),
        Method("sorting-direct", _search("linear.h", "Linear<true>", "Recomputed")),
        Method("tree-direct", _search("tree.h", "Tree", "Recomputed")),
        Method("composition-rejection", _search("composition.h", "Composition", "Recomputed")),
        Method("rssa", _search("linear.h", "Linear<true>", "Bounded")),
        Method("rssa-tree", _search("tree.h", "Tree", "Bounded")),
        Method("rssa-cr", _search("composition.h", "Composition", "Bounded")),
        Method("rssa-grouped", _search("tree.h", "PackedTree", "Bounded", grouped=True)),
        Method("first-reaction", _search("first_reaction.h", "FirstReaction", "Recomputed")),
        Method("next-reaction", _search("next_reaction.h", "NextReaction", "Recomputed")),
        Method("tau-leaping", _leaping, TauLeaping(), exact=False, make_leap=Leap.of_poisson),
        Method(
            "binomial-tau-leaping",
            _leaping,
            BinomialTauLeaping(),
            exact=False,
            make_leap=Leap.of_binomial,
        ),
    )
}


def resolve(given: object, process: Process) -> Method:
    """The method that a user means by a name, or by an object of options."""
    if isinstance(given, str) and given == "auto":
        if size_of(process) < Size.LARGE:
            return METHODS["direct"]
        if len(process.reactions) <= MOST_FOR_TREE:
            return METHODS["rssa-tree"]
        return METHODS["rssa-grouped" if has_hubs(process) else "rssa-cr"]
    return named(given)


def named(given: object) -> Method:
    if isinstance(given, str) and given in METHODS:
        return METHODS[given]
    owners = {type(method.options): method for method in METHODS.values() if method.options}
    for kind in type(given).__mro__:
        if kind in owners:
            return replace(owners[kind], options=given)
    raise UsageError(f"There is no method {given!r}. {suggestion(given, ['auto', *METHODS])}")
