"""Tables that would give a confident wrong number, and what each gives instead."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from tests.helpers import answer, withheld

ROLES = {"treatment": "t", "outcome": "y"}


def people(rows=1500, seed=0):
    random = np.random.default_rng(seed)
    age, region = random.integers(20, 80, rows), random.integers(0, 4, rows)
    t = (random.random(rows) < age / 130).astype(int)
    frame = pd.DataFrame(
        {"id": np.arange(rows), "age": age, "sex": random.choice(["f", "m"], rows), "region": region, "t": t}
    )
    return frame.assign(y=age / 10 + region + 2 * t + random.normal(size=rows))


def told(result, *words, kind="warnings"):
    return any(all(word in text for word in words) for text in result.summary()[kind])


def att(result):
    return result.summary()["effects"]["att"]


def test_the_clean_table_raises_no_warning():
    frame = people().assign(before=lambda f: f.age / 10 + f.region + f.id % 3, shop_id=lambda f: f.id % 25)
    assert flame_db.match(frame, id="id", **ROLES).summary()["warnings"] == []


@pytest.mark.parametrize("options", [{}, {"covariates": "age,sex,region"}], ids=["as a covariate", "unused"])
@pytest.mark.slow
def test_repeated_people(db, options):
    years = pd.concat([people(200)] * 8).assign(y=lambda f: f.y + np.sin(np.arange(1600)) / 100)
    result = db.match(years, **options)
    assert result.summary()["cluster"] == "id"
    assert result.summary()["covariates"] == ["age", "sex", "region"]
    assert att(result)["std_error"] > 0.8 * att(db.match(years[:200], id="id"))["std_error"]


@pytest.mark.parametrize("options", [{}, {"id": "id"}, {"id": "id", "control_value": 0, "treated_value": 1}], ids=str)
@pytest.mark.parametrize(
    "index", [3 + 7 * np.arange(300), np.arange(300), [f"p{at}" for at in range(300)]], ids=["gaps", "range", "text"]
)
def test_each_weight_lands_on_its_own_row(index, options):
    frame = people(300).sample(frac=1, random_state=0).set_axis(index)
    frame["back"] = flame_db.match(frame, covariates="region", max_rounds=0, **ROLES, **options).units().y
    assert frame.back.tolist() == frame.y.tolist()


def test_a_code_in_the_outcome(db):
    frame = people().assign(y=lambda f: f.y.mask(f.id % 75 == 0, 9999))
    table = db.load(frame)
    with withheld("data", "'y' is 9999 in 20 matched rows.*without them.*--na y=9999"):
        db.match(table, id="id")
    mended = db.match(table, id="id", na="y=9999")
    assert (mended.summary()["units"]["excluded"], att(mended)["estimate"]) == (20, pytest.approx(2, abs=0.2))
    cohort = flame_db.match(people(), id="id", **ROLES)
    with withheld("data", "'y' is 9999 in 20"):
        cohort.estimate(frame, outcome="y")


@pytest.mark.slow
def test_a_code_in_a_covariate(db, tmp_path):
    frame = people(600).assign(age=lambda f: f.age.mask(f.id % 12 == 0, -999))
    assert told(db.match(frame, id="id"), "'age' is -999 in 50 rows", "--na age=-999")
    frame.assign(region=frame.region.mask(frame.id == 1)).to_csv(tmp_path / "people.csv", index=False, na_rep="NA")
    gapped = frame.assign(age=frame.age.astype("Int64").mask(frame.age < 0))
    expected = answer(flame_db.match(gapped, id="id", **ROLES))
    assert (
        answer(db.match(frame, id="id", na=-999))
        == expected
        == answer(flame_db.match(frame, id="id", na="age=-999", **ROLES))
    )
    units = flame_db.match(tmp_path / "people.csv", id="id", na="AGE=-999", **ROLES).units()
    assert units[["age", "region"]].isna().sum().tolist() == [50, 1]


def test_a_second_outcome_among_the_covariates():
    frame = people(3000).assign(y2=lambda f: f.y / 2 + np.random.default_rng(1).normal(0, 0.5, 3000))
    summary = flame_db.match(frame, id="id", **ROLES).summary()
    (notice,) = (text for text in summary["notices"] if "measured before the treatment" in text)
    moved = float(notice.partition("'y2' by ")[2].split()[0].rstrip(".,"))
    assert summary["effects"]["att"]["estimate"] - moved == pytest.approx(2, abs=0.15)
    assert att(flame_db.match(frame, id="id", outcomes="y2", **ROLES))["estimate"] == pytest.approx(2, abs=0.15)


def test_postcodes_are_categories(db):
    random = np.random.default_rng(2)
    place, pull = random.integers(0, 40, 2000), random.normal(size=40)
    t = (random.random(2000) < 1 / (1 + np.exp(-pull[place]))).astype(int)
    frame = pd.DataFrame(
        {
            "area": random.integers(10_000, 99_999, 40)[place],
            "t": t,
            "y": 3 * pull[place] + 2 * t + random.normal(size=2000),
        }
    )
    result = db.match(frame.assign(salary=20_000 + 500 * (np.arange(2000) % 50)))
    assert told(result, "'area' looks like 40 codes", "--categorical area", kind="notices")
    assert list(result.summary()["bins"]) == ["salary"]
    assert abs(att(result)["estimate"] - 2) < 3 * att(result)["std_error"] < 0.25


@pytest.mark.parametrize(
    "words",
    [
        ("control", "treated"),
        ("Control", "Treatment"),
        ("unexposed", "exposed"),
        ("control", "case"),
        ("hold-out", "TEST"),
    ],
    ids=str,
)
def test_a_treatment_in_its_usual_words(words):
    frame, options = people(200), {"covariates": "region", "max_rounds": 0, "id": "id", **ROLES}
    result = flame_db.match(frame.assign(t=np.array(words)[frame.t]), **options)
    assert answer(result) == answer(flame_db.match(frame, **options))
    assert told(result, f"'t' is {words[1]!r}", kind="notices")


def test_a_stata_label_names_the_treated(tmp_path):
    frame, options = people(200), {"covariates": "region", "max_rounds": 0, "id": "id", **ROLES}
    frame.assign(t=2 - frame.t).to_stata(
        tmp_path / "trial.dta", write_index=False, value_labels={"t": {1: "Treated", 2: "Control"}}
    )
    assert answer(flame_db.match(tmp_path / "trial.dta", **options)) == answer(flame_db.match(frame, **options))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("slip", ["totals", "units", "no units", "wide digits"])
@pytest.mark.slow
def test_what_a_spreadsheet_adds(tmp_path, slip, suffix):
    frame, path = people(120).round(2), tmp_path / f"people.{suffix}"
    saved = frame.astype(object)
    if slip == "totals":
        saved.loc[120] = ["Total", None, None, None, frame.t.sum(), frame.y.sum()]
    elif slip in ("units", "no units"):
        units = [None, "years", None, None, None, "kg"] if slip == "units" else [None, "-", None, None, None, "-"]
        saved = pd.concat([pd.DataFrame([units], columns=frame.columns), saved])
    else:
        saved.loc[5, "y"] = str(frame.y[5]).translate(str.maketrans("0123456789.", "０１２３４５６７８９．"))
    (saved.to_csv if suffix == "csv" else saved.to_excel)(path, index=False)
    result = flame_db.match(path, id="id", **ROLES)
    assert answer(result) == answer(flame_db.match(frame, id="id", **ROLES))
    assert told(result, f"looks like {slip.split()[-1]}", kind="notices") == (slip != "wide digits")


def test_one_file_of_a_delta_table_is_withheld(tmp_path):
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / f"{0:020}.json").write_text("{}")
    people(200).to_parquet(tmp_path / "part-0.parquet")
    with withheld("data", "one file of the Delta table.*Give its folder"):
        flame_db.match(tmp_path / "part-0.parquet", id="id", **ROLES)
