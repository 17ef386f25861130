import pandas as pd
import pytest
from matplotlib.figure import Figure

import snpcvx as snp
from snpcvx.plots import plot_sensitivity

TABLE = pd.DataFrame(
    {"output": "y", "input": ["a", r"$\oops$", "c"], "first": [0.2, 0.5, 0.0], "total": [0.3, 0.7, 0.1]}
    | {"total_low": [0.2, 0.6, 0.0], "total_high": [0.5, 0.8, 0.2], "first_low": 0.0, "first_high": 0.6}
)


def test_bars_and_whiskers_show_the_largest_indices():
    ax = plot_sensitivity(TABLE, Figure().subplots(), most=2)
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"$\oops$", "a"]
    assert [bar.get_width() for bar in ax.patches] == [0.7, 0.3, 0.5, 0.2]
    ends = [x for segment in ax.collections[0].get_segments() for x in segment[:, 0]]
    assert ends == pytest.approx([0.6, 0.8, 0.2, 0.5])
    assert ax.get_ylabel() == "the 2 largest of 3"


@pytest.mark.parametrize(
    ("table", "output", "message"),
    [(TABLE.assign(output=[*"yyz"]), None, "several"), (TABLE, "z", "Unknown output"), (None, None, "table")],
)
def test_an_unclear_request_is_refused(table, output, message):
    with pytest.raises(snp.InputError, match=message):
        plot_sensitivity(table, Figure().subplots(), output=output)
