"""What is read from components: default terms, decision studies and precision tables."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import cautioned

import varce

RNG = np.random.default_rng(2)


def test_the_default_terms_do_not_depend_on_the_order_of_the_columns():
    rng = np.random.default_rng(2)
    x = pd.DataFrame({"donor": np.repeat(range(25), 4), "tissue": rng.integers(3, size=100)})
    x["batch"] = rng.integers(4, size=100)
    y = rng.normal(0, 2, (3, 4))[x.tissue, x.batch] + rng.normal(size=100)
    fits = [varce.fit_crossed(y, x[list(order)]) for order in permutations(x)]
    (terms,) = {frozenset(frozenset(name.split(":")) for name in fit.names) for fit in fits}
    assert {"tissue", "batch"} in terms
    assert "Left out: donor:batch, since these rows cannot tell" in " ".join(
        fits[0].summary().split()
    )


def alpha_trial():
    """Each of 24 varieties is in one of six blocks in each of three replicates."""
    rng = np.random.default_rng(0)
    x = {"gen": np.concatenate([rng.permutation(24) for _ in range(3)])}
    x |= {"rep": np.arange(72) // 24, "block": np.arange(72) // 4 % 6}
    y = rng.normal(size=24)[x["gen"]] + rng.normal(size=18).repeat(4) + rng.normal(size=72)
    return varce.fit_crossed(y, x, terms=["gen", "rep", "rep:block"])


def test_a_decision_study_shows_what_it_averages():
    fit = alpha_trial()
    asked = fit.reliability("gen", {"rep": 3, "block": 6})
    assert asked.divisors == {"gen": 1, "rep": 3, "rep:block": 18, "within": 18}
    assert "over 18 values, where the data have 3" in str(asked)
    seen = pickle.loads(pickle.dumps(fit)).reliability("gen", "data")
    assert seen.divisors == pytest.approx({"gen": 1, "rep": 3, "rep:block": 3, "within": 3})
    assert seen.value == pytest.approx(fit.reliability("gen", {"rep": 3}).value)
    assert seen.measurement_error**2 == pytest.approx(fit.variances[1:].sum() / 3)
    assert str(pickle.loads(pickle.dumps(seen))) == str(seen)
    assert list(vars(seen)) == ["value", "low", "high"]
    assert fit.ratio("gen").divisors is fit.ratio("gen").measurement_error is None


@pytest.mark.parametrize("subject", ["site", "day"])
@pytest.mark.parametrize("covariates", [None, RNG.normal(size=200)])
def test_unequal_sizes_give_the_variance_of_a_subjects_mean(subject, covariates):
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.integers(0, [6, 4, 3], (200, 3)), columns=["site", "day", "run"])
    found = varce.fit_nested(rng.normal(size=200), x, covariates=covariates).reliability(
        subject, "data"
    )
    own = list(x.columns[: 1 + (subject == "day")])
    shares = x.groupby(list(x)).size() / x.groupby(own).size()
    assert found.divisors["run"] == pytest.approx(1 / (shares**2).groupby(own).sum().mean())
    assert found.divisors["within"] == pytest.approx(stats.hmean(x.groupby(own).size()))
    assert found.divisors["site"] == 1


def test_replicates_of_a_within_that_holds_an_interaction_have_a_caution():
    labels = dict(zip(["gen", "env"], np.indices((8, 4, 2)).reshape(3, -1), strict=False))
    y = np.random.default_rng(0).normal(size=64)
    single = varce.fit_crossed(y[::2], {name: x[::2] for name, x in labels.items()})
    assert cautioned(single.reliability("gen", {"within": 4}), "'within' holds it")
    assert not single.reliability("gen", {"env": 4}).cautions
    assert not varce.fit_crossed(y, labels).reliability("gen", {"within": 4}).cautions


def test_an_interval_takes_the_weights_of_a_ratio():
    for fit in alpha_trial(), varce.fit_nested(RNG.normal(size=30), {"a": np.arange(30) // 3}):
        whole, half = (fit.confidence_interval(parameter={"within": w}) for w in (1, 0.5))
        assert whole == fit.confidence_interval(parameter="within")
        assert tuple(half) == pytest.approx(np.divide(whole, 2), rel=0.2)


def test_a_precision_table_has_satterthwaites_limits_for_each_concentration():
    rng, (site, day, _) = np.random.default_rng(0), np.indices((3, 5, 5)).reshape(3, -1)
    effects = rng.normal(size=3)[site] + rng.normal(size=15)[5 * site + day] + rng.normal(size=75)
    fits = {f"P{x}": varce.fit_nested(x + effects, {"site": site, "day": day}) for x in (20, 50)}
    results = varce.Results(fits)
    table = pd.DataFrame(results.to_table(method="satterthwaite", scale="cv"))
    row = table.set_index(["output", "quantity"]).loc["P50"]
    cv = 100 * fits["P50"]["within"] ** 0.5 / fits["P50"].mean
    limits = cv * np.sqrt(60 / stats.chi2(60).ppf([0.975, 0.025]))
    assert row.loc["within"].tolist() == pytest.approx([cv, *limits, 60])
    total = row.loc["total"]
    assert total.high / total.estimate == pytest.approx(
        (total.df / stats.chi2(total.df).ppf(0.025)) ** 0.5
    )
    in_laboratory = fits["P50"].confidence_interval(
        parameter=["day", "within"], method="satterthwaite", scale="cv"
    )
    assert row.loc["day and inside", ["low", "high"]].tolist() == list(in_laboratory)
    text = results.summary(method="satterthwaite")
    assert text.count("day and inside") == 2
    assert f"{limits[0]:.4g} to {limits[1]:.4g}" in text


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("number", lambda table: np.delete(np.arange(1, 22), 7)),
        ("Unnamed: 0", lambda table: np.arange(20)[::-1]),
        ("all", lambda table: table.sum(axis=1)),
        ("all", lambda table: table.mean(axis=1).round(2)),
    ],
)
def test_a_column_that_is_no_rater_has_a_caution(name, column):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(rng.normal(50, 3, (20, 1)), 3, (20, 3)), columns=list("ABC"))
    assert not cautioned(varce.intraclass(table), "taken as a rater")
    assert cautioned(varce.intraclass(table.assign(**{name: column(table)})), f"Column {name!r}")


@pytest.mark.parametrize("fit", [varce.fit, varce.intraclass, varce.group_effects])
def test_the_missing_value_of_r_is_a_nan_like_any_other(fit):
    table = np.random.default_rng(0).normal(size=(30, 4))
    plain = table.copy()
    table.view("u8")[3, 1], plain[3, 1] = 0x7FF00000000007A2, np.nan
    assert fit(table, nan_policy="omit") == fit(plain, nan_policy="omit")


def test_a_limit_is_told_from_what_exceeds_it():
    with pytest.raises(ValueError, match="the limit is 1000000000000000; got 1000000000000001"):
        varce.simulate(print, print, 10**15 + 1)
