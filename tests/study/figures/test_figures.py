import numpy as np
import pandas as pd
import pytest
from pytest import approx

from snpcvx.study.figures.gaps import gap_figure, ladder_figure
from snpcvx.study.figures.solvers import convergence_figure, profile_figure


def gaps(by_order, **more):
    rows = [(order, trial, gap) for order, each in by_order.items() for trial, gap in enumerate(each)]
    runs = pd.DataFrame(rows, columns=["order", "trial", "relaxation_gap"])
    return runs.assign(
        **{"samples": 100, "solver": "newton", "branch": "positive", "relax_status": "optimal"} | more
    )


def heights(ax, values):
    """Return where values lie on the vertical axis, from 0 at its foot to 1 at its top."""
    ax.figure.draw_without_rendering()
    return (ax.transData - ax.transAxes).transform([(3, value) for value in values])[:, 1]


def test_a_huge_gap_flattens_no_other_and_zero_is_in_view():
    figure = gap_figure(
        {"": gaps({2: [0, -1e-17, 1e-12], 3: [0.01, 0.02, 1e7], 4: [0.1, 0.2, 0.4], 5: [np.nan] * 3})}
    )
    ax = figure.axes[0]
    median, unsolved = ax.lines
    assert list(median.get_ydata()[:3]) == [0, 0.02, 0.2]
    assert list(unsolved.get_xdata()) == [5]
    places = heights(ax, [0, 0.02, 0.2, 1e7])
    assert places[0] > 0 and places[-1] < 1
    assert np.diff(places).min() > 0.07
    assert [list(bar[:, 1]) for bar in ax.collections[1].get_segments()[1:3]] == [[0.01, 1e7], [0.1, 0.4]]


def test_solvers_and_settings_are_drawn_apart():
    both = pd.concat([gaps({3: [1.0]}), gaps({3: [3.0]}, solver="_my:$olver$")])
    figure = gap_figure({"penalty = 0": both, "penalty = 1": gaps({3: [5.0]})})
    assert [[line.get_ydata()[0] for line in ax.lines] for ax in figure.axes[::2]] == [[1, 3], [5]]
    assert "_my:$olver$" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_cross_names_its_solver():
    figure = gap_figure({"": pd.concat([gaps({3: [1.0]}), gaps({3: [np.nan]}, solver="mine:weak")])})
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert [label for label in labels if "failed" in label] == ["mine:weak: infeasible or failed"]


@pytest.mark.parametrize("draw", [lambda runs: gap_figure({"": runs}), lambda runs: ladder_figure(runs, "")])
def test_figures_mark_what_is_no_optimum(draw):
    objectives = ["relaxed_objective", "objective_at_relaxed", "refined_objective", "relaxation_gap"]
    blank = ["exact_objective", "best_objective", "lower_bound", "held_out_refined"]
    runs = pd.DataFrame(
        {
            "solver": ["good", "rough"] * 2,
            "branch": ["positive"] * 2 + ["negative"] * 2,
            "relax_status": ["optimal", "inaccurate", "infeasible", "infeasible"],
            **{column: [0.5, 0.25, np.nan, np.nan] for column in objectives},
        }
    ).assign(samples=50, order=3, trial=0, **dict.fromkeys(blank, np.nan))
    figure = draw(runs)
    positive, negative = figure.axes
    assert [list(line.get_ydata()) for line in positive.lines if line.get_fillstyle() == "none"] == [[0.25]]
    assert [text.get_text() for text in (*positive.texts, *negative.texts)] == ["Every run is infeasible"]
    assert "Inaccurate relaxation" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_profile_matches_a_count_by_hand():
    outcomes = {
        "a": [(1, "optimal"), (4, "optimal"), (9, "optimal"), (1, "failed"), (1, "infeasible")],
        "b": [(2, "optimal"), (1, "optimal"), (1, "inaccurate"), (1, "failed"), (1, "failed")],
    }
    rows = [(solver, order, *each) for solver, own in outcomes.items() for order, each in enumerate(own)]
    runs = pd.DataFrame(rows, columns=["solver", "order", "relax_seconds", "relax_status"])
    a, b = profile_figure(runs.assign(branch="positive"), ["order"]).axes[0].lines
    assert a.get_xydata().tolist() == [[1, 0.5], [4, 0.75], [8, 0.75]]
    assert b.get_xydata().tolist() == [[1, 0.25], [2, 0.5], [8, 0.5]]


def test_convergence_is_measured_from_the_best_solver_on_the_largest_problem():
    rows = [("a", 3, 0, -9.0), ("a", 4, 0, np.inf), ("a", 4, 1, 3.0), ("a", 4, 2, 2.0), ("b", 4, 7, 1.5)]
    steps = pd.DataFrame(rows, columns=["solver", "order", "iteration", "objective"])
    steps = steps.assign(samples=100, trial=0, branch="positive", stage="relax", seconds=0.0)
    a, b = convergence_figure(steps, "").axes[0].lines
    assert a.get_xydata().tolist() == [[1, 1.5], [2, 0.5]]
    assert b.get_xydata()[0] == approx([7, 0])
