import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def table(cli, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["y", "Sales [USD]", "debt:equity"])
    data["income"], data["R+D"] = rng.normal(5e4, 1e4, 200), np.arange(200) % 5
    data.assign(y=data.y / 10 + 2e-5 * data.income).to_csv(tmp_path / "d.csv", index=False)

    def written(formula, *more, name="t.txt"):
        assert (
            cli(
                "regress",
                tmp_path / "d.csv",
                "--formula",
                formula,
                "--table",
                tmp_path / name,
                *more,
            )[0]
            == 0
        )
        return (tmp_path / name).read_text("utf-8").split("Standard errors in")[0]

    return written


@pytest.mark.parametrize("name", ["t.txt", "t.html"])
def test_names_stay_as_they_were_written(table, name):
    text = table("y ~ `Sales [USD]` + `debt:equity` | `R+D`", name=name)
    assert all(label in text for label in ("Sales [USD]", "debt:equity", "R+D"))


def test_a_small_coefficient_gets_the_digits_that_it_needs(table):
    def cell(text):
        return next(line.split()[1] for line in text.splitlines() if line.startswith("income"))

    assert float(cell(table("y ~ income")).rstrip("*")) == pytest.approx(2e-5, rel=0.1)
    assert len(cell(table("y ~ income", "--digits", 9))) == len("0.123456789***")
