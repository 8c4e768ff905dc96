"""Shapes that the models barely resolve, and the warning of the bias that they leave."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import flame_db
from benchmarks import relation_designs
from benchmarks.warehouse_designs import drawn
from tests.helpers import cli, tangled_table, withheld

pytestmark = pytest.mark.slow
ROLES = {"id": "id", "exclude": "effect"}


def test_bias_that_is_left_is_told_and_gated(duck, capsys, tmp_path):
    drawn("kang", 60_000, 0).to_parquet(path := tmp_path / "kang.parquet")
    roles = ["--treatment", "t", "--outcome", "y", "--exclude", "effect,id"]
    failed = cli(capsys, "match", path, *roles, "--max-bias", "0.5")
    assert failed.code == 3
    assert "--max-bias is 0.5" in failed.err
    assert "A bias of about -0.0" in failed.err
    assert duck.match(drawn("gaps", 2000, 0), **ROLES, max_bias=0.5).summary()["published"]
    with pytest.raises(flame_db.InputError, match="--max-bias needs --outcome-model auto"):
        duck.match(drawn("gaps", 2000, 0), **ROLES, max_bias=0.5, outcome_model="none")


def test_a_number_that_bends_between_its_knots_gets_a_second_curve(duck):
    random = np.random.default_rng(0)
    x, z = random.random(8000), random.normal(size=8000)
    frame = pd.DataFrame({"x": x, "z": z, "t": random.binomial(1, expit(np.sin(50 * x)))})
    frame["y"] = random.normal(3 * np.sin(50 * x) + z + frame.t, 0.5)
    att = duck.match(frame).summary()["effects"]["att"]
    assert abs(att["estimate"] - 1) < 3 * att["std_error"] < 0.06


@pytest.mark.parametrize("seed", [1, 2])
def test_a_shape_that_no_model_resolves_is_withheld(duck, seed):
    with withheld("bias", "A bias of about") as caught:
        duck.match(tangled_table(seed), **ROLES)
    att = caught.value.summary["effects"]["att"]
    assert (att["estimate"] - 1) / 4 < att["bias"] < att["estimate"] - 1


def test_many_faint_products_are_withheld(duck):
    """No one of the 780 products stands out, but together they confound."""
    random = np.random.default_rng(6)
    x = random.choice([-1, 1], (40_000, 40))
    joint = np.sum(x @ np.triu(random.choice([-1, 1], (40, 40)), 1) * x, axis=1) / np.sqrt(780)
    frame = pd.DataFrame(x).add_prefix("x").assign(t=random.binomial(1, expit(0.4 * joint)))
    with withheld("bias", "A bias of about") as caught:
        duck.match(frame.assign(y=0.2 * joint + random.normal(size=40_000)), max_pe_increase=0)
    att = caught.value.summary["effects"]["att"]
    # Here the products are the whole of the bias, of which the check takes them for a quarter.
    assert att["estimate"] / 2 < att["bias"] / 4 < 2 * att["estimate"]
    assert att["ci_low"] < 0


def test_a_threshold_on_an_estimated_usual_value_widens_the_interval(duck):
    """Each model's mean is off by about 0.13 degrees, which misplaces 0.6% of the rows and so leaves a bias of 0.02."""
    frame = relation_designs.drawn("fever", 20_000, 0)
    assert 0.01 < duck.match(frame, id="id", exclude="effect").summary()["effects"]["att"]["bias"] < 0.03
