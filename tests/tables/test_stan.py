"""Stan's comments say which rows are draws."""

import pytest

from snpcvx._errors import InputError, SnpWarning
from snpcvx.tables import formats

DRAWS = [0.5, -1.25, 2.5, 0.75]
ADAPTED = "# Adaptation terminated\n# Step size = 0.8\n"


def rows(values):
    return "".join(f"{-abs(value)},{value}\n" for value in values)


def chain(settings, warmup=3, mark=ADAPTED, draws=DRAWS):
    opening = "".join(f"# {each}\n" for each in ["stan_version_major = 2", *settings.split(",")])
    return (
        f"{opening}lp__,mu\n{rows(90.5 - i for i in range(warmup))}{mark}{rows(draws)}# Elapsed Time: 1 s\n"
    )


@pytest.mark.parametrize(
    "text",
    [
        chain("num_warmup = 3,save_warmup = 1"),
        chain("num_warmup = 3,save_warmup = true").replace("\n", "\r\n"),
        chain("num_warmup = 3,save_warmup = true", mark=""),
        chain("num_samples = 20,num_warmup = 11,save_warmup = true,thin = 5", mark=""),
        chain("num_samples = 4,num_warmup = 3,save_warmup = 1,thin = 1 (Default)", mark=""),
        chain("iter=14,warmup=6,save_warmup=1,thin=2", mark=""),
        chain("model = bare"),
    ],
)
def test_warm_up_is_left_out_and_counted(read, text):
    with pytest.warns(SnpWarning, match="3 warm-up draws"):
        assert read(text, "mu")["mu"].tolist() == DRAWS


@pytest.mark.parametrize(
    "text",
    [
        chain("num_warmup = 3,save_warmup = 0 (Default)", 0),
        chain("num_warmup = 3,save_warmup = false", 0, ""),
        chain("num_warmup = 0,save_warmup = true", 0, ""),
        chain("num_samples = 4,num_warmup = 3,save_warmup = 1", 0),
        chain("num_warmup = 3,save_warmup = 1,algorithm = fixed_param", 0, ""),
    ],
)
def test_file_without_warm_up_keeps_every_row(read, text):
    assert read(text, "mu")["mu"].tolist() == DRAWS


def test_joined_chains_each_lose_their_warm_up(read, monkeypatch):
    monkeypatch.setattr(formats, "BLOCK", 160)
    with pytest.warns(SnpWarning, match="5 warm-up draws"):
        table = read(chain("save_warmup = 1") + chain("save_warmup = 1", 2), "mu")
    assert table["mu"].tolist() == DRAWS * 2


def test_variational_mean_is_no_draw(read):
    with pytest.warns(SnpWarning, match="variational mean on line 4"):
        assert read(chain("method = variational", 1, ""), "mu")["mu"].tolist() == DRAWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chain("num_warmup = 50,save_warmup = 1", mark="", draws=[]), "ends within Stan's warm-up"),
        (chain("save_warmup = 1", mark=""), "which of its 7 rows are warm-up"),
        (chain("num_samples = 4,num_warmup = 3,save_warmup = 1", 0, ""), "which of its 4 rows"),
        (chain("save_warmup = 1") + rows([70.5]) + ADAPTED + rows(DRAWS), "second warm-up"),
        (chain("id = 1") + chain("id = 2").replace("mu", "tau"), "other columns"),
        (chain("method = optimize", mark=""), "method = optimize"),
    ],
)
def test_rows_that_cannot_be_told_from_draws_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "mu")
