import numpy as np
import pytest
from support import assert_same, grouped

import varce

SIZES = [1, 2, 3, 8, 5]


@pytest.mark.parametrize("method", ["reml", "ml", "anova", "2ts"])
def test_shrunken_means_solve_the_mixed_model_equations(method):
    values, labels = grouped(SIZES, between=9), np.repeat([50, 40, 30, 20, 10], SIZES)
    effects = varce.group_effects(values, labels, method=method)
    assert_same(effects.estimate, varce.fit(values, labels, method=method))
    assert effects.labels.tolist() == [10, 20, 30, 40, 50]
    assert effects.sizes.tolist() == SIZES[::-1]
    x = np.column_stack([np.ones(values.size), labels[:, None] == effects.labels])
    penalty = np.diag([0] + [effects.estimate.within / effects.estimate.between] * 5)
    solution = np.linalg.solve(x.T @ x + penalty, x.T @ values)
    np.testing.assert_allclose(effects.shrunken_means, solution[0] + solution[1:])


def test_the_two_extremes_of_shrinkage():
    for method in ("reml", "anova"):
        flat = varce.group_effects([[1, 3], [3, 1.1], [2.2, 2]], method=method)
        np.testing.assert_allclose(flat.shrunken_means, 2.05)
    assert varce.group_effects([[1, 1], [4, 4]]).shrunken_means.tolist() == [1, 4]


def test_rows_keep_their_numbers_when_one_is_omitted():
    table = np.array([[1, 2], [np.nan, np.nan], [5, 7]])
    effects = varce.group_effects(table, nan_policy="omit")
    assert (effects.labels.tolist(), effects.means.tolist()) == ([0, 2], [1.5, 6])
    assert effects.estimate.n_omitted == 2
    with pytest.raises(ValueError, match="row 1, column 0"):
        varce.group_effects(table)
    spoiled = varce.group_effects(table, nan_policy="propagate")
    np.testing.assert_array_equal(spoiled.means, [1.5, np.nan, 6])
    assert np.isnan(spoiled.shrunken_means).all()


def test_labels_that_cannot_be_sorted_keep_their_order():
    assert varce.group_effects([1, 2, 5, 7], ["b", "b", 1, 1]).labels.tolist() == ["b", 1]


def test_plot_names_few_groups_but_not_many(ax):
    varce.group_effects([5, 7, 1, 2], list("aabb")).plot(ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["b", "a"]
    ax.clear()
    effects = varce.group_effects(grouped([3] * 3000), sizes=[3] * 3000)
    np.testing.assert_array_equal(
        effects.plot(ax).lines[-1].get_ydata(), np.sort(effects.shrunken_means)
    )
    assert len(ax.get_xticks()) < 15


def test_labels_are_not_read_as_formulas(ax):
    varce.group_effects([1, 2, 4, 6], ["$x^$", "$x^$", "b", "b"]).plot(ax)
    ax.figure.draw_without_rendering()
    assert ax.get_xticklabels()[0].get_text() == r"\$x^\$"
