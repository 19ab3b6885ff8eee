"""The choice that `method="auto"` makes."""

from zoo import chain

from gillswarm._plan.request import make_request


def test_auto_depends_on_the_model_alone():
    methods = [
        make_request(chain(size), 1, n=1).experiment.method.name for size in (10, 200, 600, 6000)
    ]
    assert methods == ["direct", "direct", "rssa-tree", "rssa-cr"]
