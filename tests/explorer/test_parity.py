"""The browser's numbers are Python's. A change to an engine fails here until static/engine/ follows it."""

import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nc_accel.engines.estimate import error_of, spread_out
from nc_accel.engines.request import ROWS, Unanswerable
from nc_accel.explorer.bundle import occupancy
from nc_accel.explorer.exact import aggregates, exact_answers
from nc_accel.explorer.views import views_of
from tests.explorer.support import in_view_order, request_of
from training.explorer.browser import answers, draw_choice, open_page


class Reference:
    """What Python's estimator answers, given the knowledge of empty groups that the page has."""

    def __init__(self, model):
        self.model, self.views = model, views_of(model)
        self.occupancy = list(occupancy(model, self.views))

    def answer(self, choice, at, stat):
        others = {other: groups for other, groups in choice.items() if other != at}
        scales = () if at is None else self.views[at].scales
        filters = [(self.views[v].scales[0], groups) for v, groups in others.items() if v != 0]
        parts = [[]]
        if 0 in others:
            columns = np.isin(np.arange(self.views[0].size), others[0]).reshape(len(self.views[0].scales[0].groups), -1)
            alike = dict.fromkeys(tuple(column) for column in columns if column.any())
            sides = [(np.flatnonzero((columns == column).all(1)), np.flatnonzero(column)) for column in alike]
            parts = [list(zip(self.views[0].scales, side, strict=True)) for side in sides]
        requests = [request_of(filters + part, scales, stat) for part in parts]
        possible = self.possible(others, at, requests[0])
        try:
            if len(parts) == 1 or not possible.any():
                found = self.rectangle(requests[0], possible)
            else:
                around = [
                    (scale, np.concatenate([part[i][1] for part in parts])) for i, (scale, _) in enumerate(parts[0])
                ]
                largest = max(
                    requests, key=lambda each: np.prod([each.masks[scale.dimension].sum() for scale, _ in around])
                )
                found = self.lasso(requests, [request_of(filters + around, scales, stat), largest], possible)
        except Unanswerable:
            return None
        return {name: x if name == "bound" else in_view_order(x, scales) for name, x in found.items()}

    def rectangle(self, request, possible):
        [stat] = request.stats
        cells = self.model.estimator.answer(request, SimpleNamespace(possible=lambda _: possible))
        margins = spread_out(replace(cells, values={ROWS: cells.values[ROWS]} | cells.margins), request, stat)
        return {"values": spread_out(cells, request, stat), "margins": margins, "bound": cells.bounds[stat]}

    def lasso(self, parts, likes, possible):
        [period], [stat] = self.model.estimator.periods, parts[0].stats

        def summed(method):
            found = [method(part) for part in parts]
            return lambda _: {each: sum(part[each] for part in found) for each in found[0]}

        methods = [name for name in ("predict", "deviations") if hasattr(period.network, name)]
        network = SimpleNamespace(**{name: summed(getattr(period.network, name)) for name in methods})
        estimates = [replace(period, network=network).estimate(like, possible, 8) for like in likes]
        margins = np.maximum(*(each.margins[stat] for each in estimates))
        return {"values": estimates[0].shown[stat], "margins": margins, "bound": max(x.bounds[stat] for x in estimates)}

    def possible(self, others, at, request):
        """In the engines' order."""
        found = np.full(1 if at is None else self.views[at].size, all(mask.any() for mask in request.masks.values()))
        for places, held in self.occupancy:
            for side, place in enumerate(places):
                held = held.take(others[place], side) if place in others else held
            if set(places) <= {*others, at}:
                found &= held.any(1 - places.index(at)) if at in places else held.any()
        scales = () if at is None else self.views[at].scales
        if len(scales) == 1 and scales[0].dimension in request.masks:
            found &= np.bincount(scales[0].grouping.ids, request.masks[scales[0].dimension]) > 0
        return found.reshape(scales[0].grouping.size, -1).T.ravel() if len(scales) == 2 else found


@pytest.mark.parametrize(
    ("template", "lasso"),
    [(name, lasso) for name in ("trips", "cubes", "index") for lasso in (False, True)] + [("grown", False)],
)
def test_values_margins_and_bounds_are_python_s(site, browser, template, lasso):
    reference, rng = Reference(site.models[template]), random.Random(1)
    views = reference.views
    open_page(browser, f"{site.address}#template={template}")
    for name, stat in aggregates(reference.model).items():
        choices = [draw_choice(rng, views, rng.choice((1, 1, 2, 3)), lasso) for _ in range(10)] + [{}]
        alike, bounded = [], 0
        for choice, found in zip(choices, answers(browser, choices, name), strict=True):
            for at, ours in zip([None, *range(len(views))], found, strict=True):
                theirs = reference.answer(choice, at, stat)
                assert (ours is None) == (theirs is None), (name, choice, at)
                if ours is None:
                    continue
                # Python multiplies in float32, so a count near a half, or a bound near a class's edge, may tip over.
                close = np.isclose(ours["values"], theirs["values"], rtol=2e-4, atol=1e-3)
                assert (~close).sum() <= 1, (name, choice, at)
                shown = theirs["values"] != 0
                alike.append(
                    close.all()
                    and np.allclose(ours["margins"][shown], theirs["margins"][shown], rtol=5e-3, atol=1e-6)
                    and np.isclose(ours["bound"], theirs["bound"], rtol=5e-3, atol=1e-9)
                )
                bounded += 0 < theirs["bound"] < np.inf
        assert np.mean(alike) >= 0.95, name
        assert bounded >= 5, name


@pytest.mark.parametrize("lasso", [False, True])
@pytest.mark.parametrize(
    ("template", "name", "least"),
    [
        ("trips", "count(*)", 0.93),
        ("trips", "avg(profit)", 0.93),
        ("grown", "sum(price)", 0.93),
        ("index", "sum(profit)", 1),
    ],
)
def test_the_page_s_bounds_hold_without_the_rollups(site, browser, template, name, least, lasso):
    model, rng = site.models[template], random.Random(2)
    views = views_of(model)
    choices = [draw_choice(rng, views, 1 if template == "index" else rng.randint(1, 3), lasso) for _ in range(20)]
    open_page(browser, f"{site.address}#template={template}")
    holds = []
    for choice, found in zip(choices, answers(browser, choices, name), strict=True):
        chosen = {views[at]: groups for at, groups in choice.items()}
        exact = exact_answers(site.db, model, views, chosen, aggregates(model)[name], 30)
        truths = [[exact["total"]["value"]], *(view["values"] for view in exact["views"])]
        for ours, values in zip(found, truths, strict=True):
            if ours and ours["bound"] < np.inf:
                truth = np.array([value or 0.0 for value in values])
                # A group without a margin is one that the page takes to be certainly empty.
                assert not truth[(ours["margins"] == 0) & (ours["values"] == 0)].any()
                holds.append(error_of(ours["values"], truth) <= ours["bound"] + 1e-9)
    assert len(holds) >= 20
    assert np.mean(holds) >= least
