"""The choice that `method="auto"` makes."""

import pytest
from zoo import chain, hub

from gillswarm._plan.request import make_request


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: chain(10), "direct"),
        (lambda: chain(400), "direct"),
        (lambda: chain(400, "2 * X{i} / 3"), "direct"),
        (lambda: chain(200, "X{i} / (1 + X{i})"), "rssa-tree"),
        (lambda: chain(600), "rssa-tree"),
        (lambda: chain(6000), "rssa-cr"),
        (lambda: hub(3000), "rssa-grouped"),
    ],
)
def test_auto_depends_on_the_model_alone(build, method):
    subject = build()
    for options in ({"n": 1}, {"n": 10**6, "overrides": {"X0": 0}}):
        assert make_request(subject, 1, **options).experiment.method.name == method
