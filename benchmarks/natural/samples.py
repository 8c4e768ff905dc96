"""Questions about weighted samples, lost outcomes, clusters and waits. Each takes a generator and a number of units."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.natural.question import Question, dates

ROLES = {"id": "id", "treatment": "t", "outcome": "y"}
HAZARD_RATIO = ("effects", "att", "hazard_ratio")


def _people(random: Generator, count: int) -> tuple[pd.DataFrame, np.ndarray]:
    """With a need that confounds through a curve and a category."""
    age, score, area = random.uniform(20, 80, count), random.normal(size=count), random.choice(list("NESW"), count)
    need = 0.5 * score + ((age - 45) / 30) ** 2 + 0.5 * (area == "N") - 0.5
    t = (random.random(count) < expit(need - 0.7)).astype(int)
    return pd.DataFrame({"id": np.arange(count), "age": age, "score": score, "area": area, "t": t}), need


def _drawn(random: Generator, people: pd.DataFrame, chance: np.ndarray) -> pd.DataFrame:
    return people.assign(weight=1 / chance)[random.random(len(people)) < chance]


def survey_of_high_earners(random: Generator, count: int = 60_000) -> Question:
    """The chance of being surveyed rises with the outcome. The effect is greater in the north."""
    people, need = _people(random, count)
    effect = 1.0 + (people.area == "N")
    people["y"] = 10 + 2 * need + effect * people.t + random.normal(0, 2, count)
    sample = _drawn(random, people, 0.04 + 0.3 * expit(people.y - 13))
    return Question(sample, ROLES | {"sample_weight": "weight"}, effect[people.t == 1].mean())


def case_cohort(random: Generator, count: int = 50_000) -> Question:
    """All who had the event were sampled, and a tenth of the rest. The treatment cuts the hazard by 30%."""
    people, need = _people(random, count)
    rate = 0.012 * np.exp(0.7 * need)
    life, seen = random.exponential(1 / (rate * 0.7**people.t)), random.uniform(3, 12, count)
    people = people.assign(y=np.minimum(life, seen), died=(life < seen).astype(int))
    truth = (np.exp(-5 * rate) - np.exp(-5 * 0.7 * rate))[people.t == 1].mean()
    options = ROLES | {"sample_weight": "weight", "event": "died", "horizon": 5}
    sample = _drawn(random, people, np.where(people.died, 1, 0.1))
    return Question(sample, options, truth, ("effects", "att", "risk_difference"))


def the_young_do_not_answer(random: Generator, count: int = 8000) -> Question:
    """The outcome is yes or no, and the effect is only on the young."""
    people, need = _people(random, count)
    is_young, chance = people.age < 40, 0.1 + 0.5 * expit(need)
    y = random.random(count) < chance + 0.25 * is_young * people.t
    answers = random.random(count) < np.where(is_young, 0.4, 0.9)
    truth = 0.25 * is_young[people.t == 1].mean()
    return Question(people.assign(y=(y * 1.0).where(answers)), ROLES, truth)


def dropout_after_late_entry(random: Generator, count: int = 8000) -> Question:
    """Age is the clock. The treated enter later, and drop out the sooner the sicker they are. There is no effect."""
    people, need = _people(random, count)
    entered = 50 + 20 * random.beta(1 + 0.3 * people.t, 1)
    died = 50 + np.log(np.exp(0.08 * (entered - 50)) + 8 * random.exponential(np.exp(-0.8 * need))) / 0.08
    left = entered + np.minimum(random.uniform(5, 30, count), random.exponential(20 * np.exp(-need * people.t)))
    people = people.assign(entered=entered, y=np.minimum(died, left), died=(died < left) * 1)
    options = ROLES | {"event": "died", "entry": "entered", "horizon": 78}
    return Question(people.rename(columns={"age": "income"}), options, 1.0, HAZARD_RATIO, in_logs=True)


def rate_with_short_follow_up(random: Generator, count: int = 8000) -> Question:
    """Among the treated, the sick are followed for less time. The treatment cuts the rate by 30%."""
    people, need = _people(random, count)
    years = random.gamma(6, 0.5 * np.exp(-0.6 * need * people.t))
    people = people.assign(years=years, y=random.poisson(0.4 * np.exp(0.8 * need) * 0.7**people.t * years))
    options = ROLES | {"measures": {"rate": "y/years"}}
    return Question(people, options, 0.7, ("outcomes", "rate", "att", "rate_ratio"), in_logs=True)


def whole_schools(random: Generator, count: int = 6000) -> Question:
    """The school is text, and would be a covariate by default."""
    people, need = _people(random, count)
    school = random.integers(0, 80, count)
    people = people.assign(school=[f"school {number}" for number in school], t=(random.random(80) < 0.4)[school] * 1)
    y = need + people.t + random.normal(0, 0.6, 80)[school] + random.normal(size=count)
    return Question(people.assign(y=y), ROLES, 1.0)


def whole_households(random: Generator, count: int = 6000) -> Question:
    """Households of three share their area and most of their noise, and their number is no covariate."""
    homes, need = _people(random, count // 3)
    home = np.arange(count) // 3
    people = homes.iloc[home].assign(id=np.arange(count), home=home, score=random.normal(size=count))
    y = need[home] - 0.5 * homes.score.to_numpy()[home] + random.normal(size=len(homes))[home]
    people = people.assign(wealth=homes.score.to_numpy()[home], y=y + people.t + random.normal(0, 0.5, count))
    return Question(people, ROLES | {"covariates": ["age", "score", "area", "wealth"]}, 1.0)


def _waiting(random: Generator, count: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """With the days until a transplant, if one came, and until the end of follow-up. A transplant does nothing."""
    people, need = _people(random, count)
    life, seen = random.exponential(900 * np.exp(-0.5 * need)), random.uniform(700, 2000, count)
    wait, lasted = np.ceil(random.exponential(2500 * np.exp(-0.5 * need))), np.ceil(np.minimum(life, seen))
    people = people.assign(t=(wait < lasted) * 1, died=(life < seen) * 1)
    return people, np.where(wait < lasted, wait, np.nan), lasted


def days_until_the_transplant(random: Generator, count: int = 6000) -> Question:
    people, wait, lasted = _waiting(random, count)
    options = ROLES | {"event": "died", "horizon": 365}
    return Question(people.assign(waited=wait, y=lasted), options, 1.0, HAZARD_RATIO, in_logs=True)


def date_of_the_transplant(random: Generator, count: int = 6000) -> Question:
    """The date has no role, since the covariates are named."""
    people, wait, lasted = _waiting(random, count)
    options = ROLES | {"event": "died", "horizon": 365, "covariates": ["age", "score", "area"]}
    return Question(people.assign(operated=dates(wait), y=dates(lasted)), options, 0.0)


QUESTIONS = [
    survey_of_high_earners,
    case_cohort,
    the_young_do_not_answer,
    dropout_after_late_entry,
    rate_with_short_follow_up,
    whole_schools,
    whole_households,
    days_until_the_transplant,
    date_of_the_transplant,
]
