"""Laws on a tape: Python and the compiled player give their values, in the same bits."""

import itertools
import math
import threading

import numpy as np
import pytest
from support import model

import gillswarm as gs
from gillswarm._api import solving
from gillswarm._errors import DeviceError
from gillswarm._model.evaluate import evaluate
from gillswarm._model.expression import FUNCTIONS
from gillswarm._model.model import record_of
from gillswarm._model.notation import COMPARISONS
from gillswarm._reference import ode_player, ode_rates
from gillswarm._reference.ode_rates import Rates, equations_of

LAWS = [
    *(f"{name}(A)" for name in sorted(FUNCTIONS)),
    *(f"A {op} B" for op in ("+", "-", "*", "/", "^", "and", "or", *sorted(COMPARISONS))),
    *("A^2", "min(A, B)", "max(A, B)", "not A", "piecewise(B, A, 1 / A)", "k * time + exp(k)"),
]
NUMBERS = [0.0, -0.0, 0.3, -0.7, 1.0, -1.0, 2.5, 5.0, 171.0, -1e300, 1e300, math.inf, math.nan]


@pytest.fixture
def use_player(monkeypatch):
    def use(compiled):
        player = ode_player.build_player(solving.build_plainly) if compiled else None
        assert bool(player) == compiled
        monkeypatch.setattr(ode_player.Loader, "player", lambda *_: player)

    return use


def rates_of(subject):
    record = record_of(subject)
    rates = Rates(equations_of(record), None)
    rates.load(record.defaults)
    return rates


def test_every_operation_at_every_kind_of_number(use_player):
    reactions = [("A -> B", None, law) for law in LAWS]
    subject = model({"A": 0, "B": 0}, *reactions, parameters={"k": 2})
    pairs, tables = list(itertools.product(NUMBERS, repeat=2)), []
    for compiled in (False, True):
        use_player(compiled)
        rates, table = rates_of(subject), []
        for pair in pairs:
            rates._registers[:3] = 3, *pair
            rates._play()
            table.append(rates._registers[rates.equations.rates])
        tables.append(np.transpose(table))
    np.testing.assert_array_equal(*tables)
    values = dict(zip("AB", np.transpose(pairs), strict=True)) | {"k": 2.0}
    for law, reaction, row in zip(LAWS, record_of(subject).reactions, tables[0], strict=True):
        np.testing.assert_allclose(row, evaluate(reaction.law(), values, 3.0), 1e-14, err_msg=law)


def test_a_solution_has_the_same_bits_with_and_without_a_compiler(use_player):
    reactions = ("-> A", None, "exp(-A)"), ("2 B ->", 3), ("C <-> D", (1e6, 3e6))
    subject, solutions = model({"A": 0, "B": 2, "C": 1, "D": 0}, *reactions), []
    for compiled in (False, True):
        use_player(compiled)
        solutions.append(gs.solve_ode(subject, [2]).to_dataarray().values.ravel())
    np.testing.assert_array_equal(*solutions)
    assert solutions[0] == pytest.approx([math.log(3), 2 / 13, 0.75, 0.25], rel=1e-7)


def test_the_jacobian():
    reactions = ("2 A -> B", 3), ("B + C -> A", 5), ("C ->", None, "time * C / (1 + A)")
    rates = rates_of(model({"A": 0, "B": 0, "C": 0}, *reactions))
    columns = np.zeros(9)
    columns[rates.equations.pattern.cells] = rates.jacobian_cells(2, np.array([1.0, 2, 4]), 1e-9)
    expected = [[-6, 20, 10], [3, -20, -10], [2, -20, -11]]
    np.testing.assert_allclose(columns.reshape(3, 3).T, expected, rtol=1e-6)


@pytest.mark.parametrize("patience", [0, math.inf])
def test_no_run_waits_for_a_compiler_or_needs_one(patience, monkeypatch):
    sources, solved = [], threading.Event()

    def compiler(source):
        sources.append(source)
        solved.wait(30)
        raise DeviceError("There is none.")

    monkeypatch.setattr(ode_rates, "LOADER", loader := ode_player.Loader())
    monkeypatch.setattr(ode_player, "_PATIENCE", patience)
    monkeypatch.setattr(solving, "build_plainly", compiler)
    decay = model({"secret": 1}, ("secret ->", 1))
    assert gs.solve_ode(decay, [1])["secret"].item() == pytest.approx(math.exp(-1))
    assert not (loader._build and loader._build.done())
    solved.set()
    assert not loader._build or loader._build.result() is None
    assert gs.solve_ode(decay, [2])["secret"].item() == pytest.approx(math.exp(-2))
    assert ["secret" in source for source in sources] == [False] * (patience == 0)
