"""Questions about a table of events. Each function takes a generator and the number of units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.natural.question import Question, dates

DAYS = 600
OPTIONS = {"id": "member", "index_date": "enrolled"}
COST = {"measures": {"cost": "sum(price)[0,59]"}, "outcome": "cost"}
# A habit may wander about its usual level, with this correlation from one month to the next.
_MONTHLY_MEMORY = 0.9


@dataclass(frozen=True)
class Club:
    """Members and their visits, before anybody enrols in the programme. `offered` is when each is asked to."""

    age: np.ndarray
    # Visits in a month: in the long run, and at the time of the offer.
    usual_rate: np.ndarray
    rate: np.ndarray
    offered: np.ndarray
    member: np.ndarray
    day: np.ndarray
    price: np.ndarray

    @classmethod
    def of(cls, random: Generator, count: int, wanders: bool = False, growth: float = 0.0) -> Club:
        age, offered = random.integers(18, 75, count), random.integers(330, 480, count)
        months, usual_rate = np.arange(DAYS // 30), np.exp(0.7 * random.normal(size=count) - 0.005 * age)
        mood = np.tile(random.normal(size=count) if wanders else 0.0, (len(months), 1))
        for month in months[1:] if wanders else ():
            fresh = np.sqrt(1 - _MONTHLY_MEMORY**2) * random.normal(size=count)
            mood[month] = _MONTHLY_MEMORY * mood[month - 1] + fresh
        rate = usual_rate * np.exp(0.5 * mood)
        visits = random.poisson(rate * np.exp(growth * (months[:, None] - 12) / 12)).ravel()
        month, member = np.divmod(np.repeat(np.arange(len(visits)), visits), count)
        price = random.lognormal(3, 0.4, count)[member] * random.gamma(6, 1 / 6, len(member))
        day = 30 * (month + random.random(len(member)))
        return cls(age, usual_rate, rate[offered // 30, np.arange(count)], offered, member, day, price.round(2))

    def total(self, first: float, last: float, of: np.ndarray | float = 1.0) -> np.ndarray:
        """Each member's, from the start of one day since their offer to the end of another."""
        since = self.day - self.offered[self.member]
        return np.bincount(self.member, of * ((since >= first) & (since < last + 1)), len(self.age))

    def keeping(self, visits: np.ndarray) -> Club:
        return replace(self, member=self.member[visits], day=self.day[visits], price=self.price[visits])

    def question(self, enrolled: np.ndarray, truth: float = 0.0, **options: Any) -> Question:
        """`enrolled` is the day, or NaN."""
        members = pd.DataFrame({"member": np.arange(len(self.age)), "age": self.age, "enrolled": dates(enrolled)})
        visits = pd.DataFrame({"member": self.member, "at": dates(self.day), "price": self.price})
        return Question(members, OPTIONS | {"activity": visits} | options, truth)

    def enrolling(self, random: Generator, pull: np.ndarray) -> np.ndarray:
        return np.where(random.random(len(pull)) < expit(-3.2 + pull), self.offered, np.nan)

    @property
    def pull_of_recent_visits(self) -> np.ndarray:
        return np.minimum(self.total(-21, -1, self.price), 80) / 40

    @property
    def pull_of_the_habit(self) -> np.ndarray:
        return np.minimum(self.usual_rate, 3) / 1.5


def _with_column(question: Question, **columns: Any) -> Question:
    return replace(question, source=question.source.assign(**columns))


def own_covariate(random: Generator, count: int = 10_000) -> Question:
    """The outcome is a count, and the user adds the dearest visit so far."""
    club = Club.of(random, count)
    measures = {"visits": "count()[0,29]", "dearest": "max(price)[-60,-1]"}
    pull = np.minimum(club.total(-45, -1), 5) / 2.5
    return club.question(club.enrolling(random, pull), measures=measures, outcome="visits")


def outcome_comes_later(random: Generator, count: int = 10_000) -> Question:
    club = Club.of(random, count)
    question = club.question(club.enrolling(random, club.pull_of_recent_visits))
    return replace(question, later={"activity": question.options["activity"], **COST})


def _enrolling_at_a_visit(random: Generator, club: Club) -> np.ndarray:
    """Each visit in some months is a chance to enrol, half a minute later."""
    is_taken = (club.day >= 330) & (club.day < 480) & (random.random(len(club.day)) < 0.025)
    enrolled = np.full(len(club.age), np.inf)
    np.minimum.at(enrolled, club.member[is_taken], club.day[is_taken] + 30 / 86400)
    return np.where(np.isfinite(enrolled), enrolled, np.nan)


def enrolled_at_the_desk(random: Generator, count: int = 20_000) -> Question:
    club = Club.of(random, count)
    return club.question(_enrolling_at_a_visit(random, club), **COST)


def enrolled_at_the_desk_by_date(random: Generator, count: int = 10_000) -> Question:
    """Neither table has times of day."""
    club = Club.of(random, count)
    return replace(club, day=np.floor(club.day)).question(np.floor(_enrolling_at_a_visit(random, club)), **COST)


def upgrade_after_enrolling(random: Generator, count: int = 10_000) -> Question:
    """The programme leads some to upgrade, which raises their prices by half. The table has the date of that."""
    club = Club.of(random, count)
    enrolled = club.enrolling(random, club.pull_of_recent_visits)
    anyway = np.where(random.random(count) < 0.3, random.uniform(0, DAYS, count), np.nan)
    led = np.where(random.random(count) < 0.6, enrolled + random.uniform(1, 20, count), np.nan)
    upgraded = np.floor(np.fmin(anyway, led))
    prices = [club.price * np.where(club.day >= on[club.member], 1.5, 1) for on in (np.floor(anyway), upgraded)]
    truth = club.total(0, 59, prices[1] - prices[0])[~np.isnan(enrolled)].mean()
    return _with_column(replace(club, price=prices[1]).question(enrolled, truth, **COST), upgraded=dates(upgraded))


def date_of_the_last_visit(random: Generator, count: int = 10_000) -> Question:
    """The programme keeps a third of the visits that would have been missed."""
    club = Club.of(random, count)
    would_come = random.random(len(club.day)) < 0.6
    enrolled = club.enrolling(random, club.keeping(would_come).pull_of_recent_visits)
    is_won = ~would_come & (club.day >= enrolled[club.member]) & (random.random(len(club.day)) < 1 / 3)
    truth = club.total(0, 59, club.price * is_won)[~np.isnan(enrolled)].mean()
    club, last = club.keeping(would_come | is_won), np.full(count, np.nan)
    np.fmax.at(last, club.member, club.day)
    return _with_column(club.question(enrolled, truth, **COST), last_visit=dates(np.floor(last)))


def date_of_leaving(random: Generator, count: int = 20_000) -> Question:
    """Only those who have not left can enrol. The programme halves their rate of leaving from then on."""
    club = Club.of(random, count)
    would_leave = 300 + random.exponential(200, count)
    enrolled = np.where(would_leave > club.offered, club.enrolling(random, club.pull_of_recent_visits), np.nan)
    left = np.where(np.isnan(enrolled), would_leave, 2 * would_leave - enrolled)
    is_seen, is_won = club.day < left[club.member], club.day >= would_leave[club.member]
    truth = club.total(0, 59, club.price * (is_seen & is_won))[~np.isnan(enrolled)].mean()
    question = club.keeping(is_seen).question(enrolled, truth, **COST)
    return _with_column(question, left=dates(np.where(left < DAYS, np.ceil(left), np.nan)))


def keen_members_enrol(random: Generator, count: int = 10_000) -> Question:
    club = Club.of(random, count)
    enrolled = club.enrolling(random, club.pull_of_the_habit)
    return club.question(enrolled, measures={"visits": "count()[0,89]"}, outcome="visits")


def keen_members_enrol_and_pay_more(random: Generator, count: int = 10_000) -> Question:
    """Recent visits count too, the club grows, and the programme adds a fifth to each price."""
    club = Club.of(random, count, growth=0.3)
    enrolled = club.enrolling(random, (club.pull_of_the_habit + club.pull_of_recent_visits) / 2)
    added = 0.2 * club.price * (club.day >= enrolled[club.member])
    truth = club.total(0, 59, added)[~np.isnan(enrolled)].mean()
    return replace(club, price=club.price + added).question(enrolled, truth, **COST)


def seen_from_signing_up(random: Generator, count: int = 10_000) -> Question:
    """Visits are recorded only from signing up, and the newly signed up are the likelier to enrol."""
    club = Club.of(random, count)
    signed_up = np.where(random.random(count) < 0.5, 0, random.integers(0, 330, count))
    enrolled = club.enrolling(random, club.pull_of_recent_visits + signed_up / 300)
    seen = club.keeping(club.day >= signed_up[club.member])
    return _with_column(seen.question(enrolled, observed_from="signed_up", **COST), signed_up=dates(signed_up))


def retention(random: Generator, count: int = 10_000) -> Question:
    """The young leave sooner and enrol more. The programme halves the rate of leaving."""
    age, offered = random.integers(18, 75, count), random.integers(30, 300, count)
    rate = np.exp(-5.2 - 0.02 * (age - 18))
    would_leave = random.exponential(1 / rate)
    enrols = (random.random(count) < expit(-0.5 - 0.04 * (age - 18))) & (would_leave > offered)
    left = np.ceil(np.where(enrols, offered + 2 * (would_leave - offered), would_leave))
    members = pd.DataFrame(
        {"member": np.arange(count), "age": age, "enrolled": dates(np.where(enrols, offered, np.nan))}
    )
    members["left"] = dates(np.where(left < 365, left, np.nan))
    truth = np.mean((np.exp(-90 * rate) - np.exp(-45 * rate))[enrols])
    return Question(members, OPTIONS | {"event": "left", "horizon": 90}, truth, ("effects", "att", "risk_difference"))


def habits(random: Generator, count: int, follows: str, wanders: bool = False, growth: float = 0.0) -> Question:
    """The programme does nothing."""
    club = Club.of(random, count, wanders, growth)
    pulls = {
        "recent visits": club.pull_of_recent_visits,
        "the habit": club.pull_of_the_habit,
        "the moment's habit": np.minimum(club.rate, 3) / 1.5,
        "both": (club.pull_of_recent_visits + club.pull_of_the_habit) / 2,
        "half a year's visits": np.minimum(club.total(-180, -1, club.price), 400) / 200,
    }
    return club.question(club.enrolling(random, pulls[follows]), measures={"cost": "sum(price)[0,89]"}, outcome="cost")


QUESTIONS = [
    own_covariate,
    outcome_comes_later,
    enrolled_at_the_desk,
    enrolled_at_the_desk_by_date,
    upgrade_after_enrolling,
    date_of_the_last_visit,
    date_of_leaving,
    keen_members_enrol,
    keen_members_enrol_and_pay_more,
    seen_from_signing_up,
    retention,
]
