"""The schemes of the `ode` method, as tables for the one stepper in kernels/methods/flows/ode.h.

With W = (I - gamma h J)^-1 for the Jacobian J, a step of length h from y has the stages

    k[s] = gamma W (h f(t + nodes[s] h, y + sum a[s] k) + sum c[s] k + h^2 d[s] df/dt)

which is the form of Rosenbrock methods in Hairer and Wanner (1996). A Runge-Kutta scheme has 1 for
gamma W, and neither c nor d.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

Row = tuple[float, ...]  # a weight for each stage. Missing ones are 0

_CHECKED_AT = 0.3  # of a step. In its middle, the slope of a cubic path errs least


@dataclass(frozen=True)
class Scheme:
    nodes: Row
    a: tuple[Row, ...]
    end: Row  # the step's change
    error: Row = ()  # none: it cannot adapt
    # The path leaves its chord by x (1 - x) (bends[0] + x bends[1] + x^2 bends[2]), at the share x.
    bends: tuple[Row, ...] = ()
    gamma: float = 0
    c: tuple[Row, ...] = ()
    d: Row = ()

    def padded(self, rows: tuple[Row, ...], count: int) -> list[Row]:
        full = [*rows, *[()] * (count - len(rows))]
        return [(*row, *[0.0] * (len(self.nodes) - len(row))) for row in full]

    def rows(self) -> list[Row]:
        """In the order of ode.h."""
        stages, singles = len(self.nodes), (self.nodes, self.d, self.end, self.error, *self.bends)
        return self.padded(singles, 7) + self.padded(self.a, stages) + self.padded(self.c, stages)

    @property
    def middle(self) -> int:
        """The stage that is nearest the middle of a step."""
        return int(np.argmin(np.abs(np.subtract(self.nodes, 0.5))))

    def with_path(self) -> Scheme:
        """With a path between the ends, and a last stage that is the error of that path."""
        scheme = self if self.bends else self._with_cubic()
        end, *bends = np.array(scheme.padded((scheme.end, *scheme.bends), 4))
        x = _CHECKED_AT
        place = x * end + sum(x ** (n + 1) * (1 - x) * row for n, row in enumerate(bends))
        slope = end + sum(x**n * (n + 1 - (n + 2) * x) * row for n, row in enumerate(bends))
        return replace(
            scheme,
            nodes=(*scheme.nodes, x),
            a=(*scheme.a, tuple(place)),
            c=(*scheme.padded(scheme.c, len(scheme.nodes)), tuple(-slope)),
        )

    def _with_cubic(self) -> Scheme:
        """Hermite's, from the slopes at both ends."""
        first, *_, last = np.eye(len(self.nodes) + 1)
        end = np.array([*self.end, 0])
        bends = tuple(first - end), tuple(2 * end - first - last)
        return replace(self, nodes=(*self.nodes, 1), a=(*self.a, self.end), bends=bends)


def _fehlberg() -> Scheme:
    fourth = (25 / 216, 0, 1408 / 2565, 2197 / 4104, -1 / 5, 0)
    fifth = (16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55)
    return Scheme(
        nodes=(0, 1 / 4, 3 / 8, 12 / 13, 1, 1 / 2),
        a=(
            (),
            (1 / 4,),
            (3 / 32, 9 / 32),
            (1932 / 2197, -7200 / 2197, 7296 / 2197),
            (439 / 216, -8, 3680 / 513, -845 / 4104),
            (-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40),
        ),
        end=fourth,
        error=tuple(np.subtract(fifth, fourth)),
    )


def _rodas5p() -> Scheme:
    """Steinebach (2023): fifth order and L-stable, with an error and a path of fourth order."""

    def rows(text: str) -> tuple[Row, ...]:
        return tuple(tuple(map(float, row.split())) for row in text.split(";"))

    *early, sixth = rows(""";
        3.0;
        2.849394379747939 0.45842242204463923;
        -6.954028509809101 2.489845061869568 -10.358996098473584;
        2.8029986275628964 0.5072464736228206 -0.3988312541770524 -0.04721187230404641;
        -7.502846399306121 2.561846144803919 -11.627539656261098 -0.18268767659942256
        0.030198172008377946""")
    nodes, d = rows("""
        0 0.6358126895828704 0.4095798393397535 0.9769306725060716 0.4288403609558664 1 1 1;
        0.21193756319429014 -0.42387512638858027 -0.3384627126235924 1.8046452872882734
        2.325825639765069""")
    return Scheme(
        nodes=nodes,
        a=(*early, sixth, (*sixth, 1), (*sixth, 1, 1)),
        end=(*sixth, 1, 1, 1),
        error=(*[0] * 7, 1),
        gamma=d[0],
        d=d,
        c=rows(""";
            -14.155112264123755;
            -17.97296035885952 -2.859693295451294;
            147.12150275711716 -1.41221402718213 71.68940251302358;
            165.43517024871676 -0.4592823456491126 42.90938336958603 -5.961986721573306;
            24.854864614690072 -3.0009227002832186 47.4931110020768 5.5814197821558125
            -0.6610691825249471;
            30.91273214028599 -3.1208243349937974 77.79954646070892 34.28646028294783
            -19.097331116725623 -28.087943162872662;
            37.80277123390563 -3.2571969029072276 112.26918849496327 66.9347231244047
            -40.06618937091002 -54.66780262877968 -9.48861652309627"""),
        bends=rows("""
            25.948786856663858 -2.5579724845846235 10.433815404888879 -2.3679251022685204
            0.524948541321073 1.1241088310450404 0.4272876194431874 -0.17202221070155493;
            -9.91568850695171 -0.9689944594115154 3.0438037242978453 -24.495224566215796
            20.176138334709044 15.98066361424651 -6.789040303419874 -6.710236069923372;
            11.419903575922262 2.8879645146136994 72.92137995996029 80.12511834622643
            -52.072871366152654 -59.78993625266729 -0.15582684282751913 4.883087185713722"""),
    )


SCHEMES = {
    "rosenbrock": _rodas5p(),
    "fehlberg": _fehlberg(),
    "rk4": Scheme(
        nodes=(0, 1 / 2, 1 / 2, 1),
        a=((), (1 / 2,), (0, 1 / 2), (0, 0, 1)),
        end=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    ),
    "midpoint": Scheme(nodes=(0, 1 / 2), a=((), (1 / 2,)), end=(0, 1)),
    "euler": Scheme(nodes=(0,), a=((),), end=(1,)),
}
