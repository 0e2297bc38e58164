"""A point of the interior-point iteration: each inequality's slack and multiplier."""

from typing import Any, NamedTuple

from jdtfl.game.optimal.program import (
    CYCLES,
    POWER,
    SHARE,
    EachOrAll,
    PerCell,
    PerClient,
    Program,
    Uplink,
)
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.elementary import exp, rounded


class Constraints(NamedTuple):
    """A value for each inequality: its slack, its multiplier, or a step in either."""

    lower: tuple[EachOrAll, ...]  # for each variable; the slack is the position in the box
    upper: tuple[EachOrAll, ...]
    deadline: EachOrAll  # the upload is over by the round's end
    ready: Any  # computing ends before the common start; None for per-client timing
    budget: PerCell
    end: tuple[PerCell, ...]  # a variable end is after 0 and before the deadline, in seconds


class Iterate(NamedTuple):
    slack: Constraints
    price: Constraints
    start_s: PerCell  # of all uploads, under common timing


Positions = tuple[EachOrAll, ...]


def value_of(program: Program, positions: Positions, variable: int) -> PerClient:
    return program.low[variable] + rounded(program.width[variable] * positions[variable])


def end_of(program: Program, slack: Constraints) -> PerCell:
    return slack.end[0] if slack.end else program.deadline_s


def offloaded(program: Program, slack: Constraints) -> PerCell:
    return sum_clients(program.width[CYCLES] * slack.upper[CYCLES])


def shares_of(program: Program, positions: Positions) -> PerClient | None:
    """Steps keep their sum at 1, and this takes out what rounding has added."""
    if len(program.low) <= SHARE:
        return None
    shares = value_of(program, positions, SHARE)
    return shares / sum_clients(shares)[None]


def uplink_of(program: Program, radio: Any, positions: Positions) -> Uplink:
    power_w = exp(value_of(program, positions, POWER))
    return radio.uplink(program, power_w, shares_of(program, positions))
