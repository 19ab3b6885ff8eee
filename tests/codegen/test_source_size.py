"""The generated source of a large network."""

import re

import pytest
from zoo import chain

from gillswarm._codegen.program import program_for
from gillswarm._plan.request import make_request


@pytest.mark.parametrize(
    "law",
    ["({i} + 1) * X{i}^2 / ({i} + 0.5 + X{i})", "({i} + 2) * (1 + sin(time + {i} + 1)) * X{i}"],
)
def test_the_source_does_not_grow_with_the_network(law):
    def length(size):
        header = program_for(make_request(chain(size, law), 1, n=1)).headers["generated/model.h"]
        return len(re.sub(r"\d+", "0", header))

    assert length(1000) == length(500)


def test_laws_share_the_bounds_of_a_factor():
    subject = chain(500, "({i} + 2) * (1 + sin(time)) * X{i}")
    header = program_for(make_request(subject, 1, n=1, method="rssa")).headers["generated/model.h"]
    assert header.partition("set_held")[2].count("sin(") == 2
