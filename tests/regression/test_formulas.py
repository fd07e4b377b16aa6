"""A formula gives what its writer meant, or is refused with the spelling that does."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import erlmix_dist as ed
from erlmix_dist import em
from erlmix_dist._regression import expression
from erlmix_dist._regression.design import Design

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": RNG.integers(18, 80, 200),
        "si": RNG.integers(10**6, 10**8, 200),
        "a": RNG.uniform(1, 2, 200),
        "old": RNG.random(200) < 0.5,
        "large": RNG.random(200) < 0.5,
        "r": RNG.choice(["east", "north", "south"], 200),
        "odd name": RNG.uniform(1, 2, 200),
    }
)
LOSSES = RNG.gamma(3, 100, 200)


def values_of(design, rows):
    frame = design.frame(rows)
    return np.column_stack([design.matrix(frame), design.offsets(frame, None)])


def column_of(formula, rows=FRAME):
    return values_of(Design.learn(formula, rows, None), rows)[:, 1]


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(si**3)", FRAME.si.astype(float) ** 3),
        ("I(si * si * si / 10**6)", FRAME.si.astype(float) ** 3 / 1e6),
        ("I(age**-1)", 1 / FRAME.age),
        ("I(old + large)", FRAME.old.astype(int) + FRAME.large.astype(int)),
        ("I(old - large)", FRAME.old.astype(int) - FRAME.large.astype(int)),
        ("I((age > 30) + (age > 60))", np.digitize(FRAME.age, [31, 61])),
        ("I(30 < age <= 60)", FRAME.age.between(31, 60)),
        ("I(old & ~large)", FRAME.old & ~FRAME.large),
        ("np.exp(old)", np.exp(FRAME.old.astype(float))),
        ("I(center(a) * center(a))", (FRAME.a - FRAME.a.mean()) ** 2),
    ],
)
def test_arithmetic_is_that_of_numbers(term, meant):
    assert_allclose(column_of(term), np.asarray(meant, float), rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("I(age^2)", r"I\(age \*\* 2\)"),
        ("age + age**2", r"I\(age\*\*2\)"),
        ("age + age^3", r"I\(age\*\*3\)"),
        ("r + age:age", r"I\(age\*\*2\)"),
        ("age*age", r"I\(age\*\*2\)"),
        ("(age - a)", r"I\(\.\.\. - a\)"),
        ("age - 18", r"I\(\.\.\. - 18\)"),
        ("I(age > 30 & age < 60)", "in brackets"),
        ("np.maximum(a, age, si)", "which takes 2"),
        ("I(a @ age)", "the operator"),
        ("scale(a, center=age)", "a column as an option"),
    ],
)
def test_what_would_mean_something_else_is_refused(formula, spelling):
    with pytest.raises(ValueError, match=spelling):
        em.fit_regression(LOSSES, FRAME, formula)


def test_crossing_a_sum_and_naming_levels_are_as_ever():
    assert Design.learn("(a + age)**2", FRAME, None).names == ("Intercept", "a", "age", "a:age")
    assert Design.learn("a * age - a:age", FRAME, None).names == ("Intercept", "a", "age")
    assert Design.learn("C(age // 40)", FRAME, None).names[1] == "C(age // 40)[T.1]"


@pytest.mark.parametrize(
    ("formula", "same"),
    [("C(r, contr.sum)", "r"), ("C(r, Sum)", "r"), ("cr(age, df=4)", "0 + cr(age, df=5)")],
)
def test_contrasts_and_cubic_splines(formula, same):
    means = [em.fit_regression(LOSSES, FRAME, f).predict(FRAME).mean() for f in (formula, same)]
    assert_allclose(*means, rtol=1e-3)


ON_ONE_VALUE = {
    **{name: f"{name}({{0}})" for name in ("I", "center", "scale", "standardize")},
    **{name: f"{name}(2 + np.sin({{0}}))" for name, n in expression._ARGUMENTS.items() if n == 1},
    "np.minimum": "np.minimum({0}, {0} * a)",
    "np.maximum": "np.maximum({0}, 1.5)",
    "np.clip": "np.clip({0}, -1, a)",
    "np.where": "np.where({0} > 0, {0}, a)",
    "product": "I({0} * {0} - {0})",
}
ON_THE_WHOLE = {
    "poly": "poly({0} + a, 2)",
    "bs": "bs({0} + a, df=4)",
    "cr": "cr({0} + a, df=3)",
    "cc": "cc({0} + a, df=3)",
    "C": "C(center({0} + a) > 0)",
    **{name: f"C(r, {name}):I({{0}})" for name in ("Sum", "contr.sum")},
    **{name: f"C(r, {name}('north')):I({{0}})" for name in ("Treatment", "contr.treatment")},
}


def test_the_property_covers_the_whole_allow_list():
    assert set(expression._FUNCTIONS) <= {*ON_ONE_VALUE, *ON_THE_WHOLE}


@pytest.mark.parametrize("outer", [*ON_ONE_VALUE, *ON_THE_WHOLE])
@settings(max_examples=4, derandomize=True, deadline=None)
@given(
    inner=st.sampled_from([ON_ONE_VALUE[name] for name in ("np.where", "product", "I", "np.clip")]),
    learner=st.sampled_from(["center({0})", "scale({0})", "standardize({0})"]),
    column=st.sampled_from(["age", "a", "`odd name`"]),
    row=st.integers(0, 199),
)
def test_a_row_alone_equals_that_row_within_its_frame(outer, inner, learner, column, row):
    value = inner.format(learner.format(column))
    formula = (ON_ONE_VALUE | ON_THE_WHOLE)[outer].format(value)
    design = Design.learn(formula, FRAME, offset=f"center(log(si)) + np.sin({value})")
    assert_allclose(values_of(design, FRAME[row : row + 1])[0], values_of(design, FRAME)[row])


def test_a_version_1_file_keeps_the_arithmetic_that_it_was_fitted_with():
    design = Design.learn("I(old + large)", FRAME, None)
    released = dataclasses.replace(design, version_1=True)
    assert_array_equal(values_of(released, FRAME)[:, 1], FRAME.old | FRAME.large)
    released = dataclasses.replace(released, offset="center(a)")
    with pytest.warns(ed.ErlmixWarning, match="depends on the others"):
        assert_allclose(values_of(released, FRAME)[:, 2], FRAME.a - FRAME.a.mean())


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_an_offset_that_lacks_its_logarithm(scale):
    with pytest.raises(ValueError, match=r'offset="log\(si\)"'):
        em.fit_regression(LOSSES, FRAME.assign(si=scale * FRAME.si), "age", offset="si")


DAYS = pd.Series(pd.to_datetime(["2020-01-01", "2021-07-02", "2023-12-31"]))


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.dt.date,
        DAYS.dt.to_period("D"),
        DAYS.astype(str),
        DAYS.dt.strftime("%d %b %Y"),
        DAYS.dt.strftime("%B %d, %Y"),
    ],
)
def test_a_date_acts_as_years(dates):
    rows = pd.DataFrame({"day": dates})
    assert_allclose(column_of("day", rows), [2020, 2021.5, 2024], atol=0.004)
    assert len(Design.learn("C(day)", rows, None).names) == 3


def test_a_date_whose_day_and_month_could_swap_is_its_mid_year():
    assert_array_equal(column_of("day", {"day": ["03/04/2020", "31/12/2021"]}), [2020.5, 2021.5])


def test_codes_and_lookalikes_from_a_file(tmp_path):
    table = pd.DataFrame({"paid": LOSSES, "code": ["1.1", "1.10"] * 100, "zone": FRAME.r})
    table.loc[:20, "zone"] = "North"
    table.to_csv(tmp_path / "claims.csv", index=False)
    with pytest.warns(ed.ErlmixWarning, match=r"both 1\.1 and 1\.10"):
        claims = ed.read_claims(tmp_path / "claims.csv", "paid", covariates=["code", "zone"])
    with pytest.warns(ed.ErlmixWarning, match="both 'North' and 'north'"):
        regression = em.fit_regression(claims, claims.covariates, "C(code) + zone")
    assert "C(code)[T.1.10]" in regression.coefficients.index
    with pytest.raises(ValueError, match="no columns named 'age', for a covariate"):
        ed.read_claims(tmp_path / "claims.csv", "paid", covariates=["age"])
