"""An iterate of the interior-point method: the slack and the multiplier of each inequality."""

from typing import Any, NamedTuple

from jaxtyping import Array

from jdtfl.game.optimal.program import (
    BAND_SHARE,
    CYCLES,
    LOG_POWER,
    PerCell,
    PerClient,
    PerClientOrShared,
    Program,
)
from jdtfl.game.optimal.uplink_block import UplinkBlock, UplinkState
from jdtfl.numerics.batching import sum_clients
from jdtfl.numerics.elementary import exp
from jdtfl.numerics.fusion import unfused

Positions = tuple[PerClientOrShared, ...]


class Constraints(NamedTuple):
    """A value for each inequality, such as its slack, its multiplier, or a step in either.

    Attributes:
        lower: The lower side of each variable's box. Its slack is the position in the box.
        upper: The upper side of each variable's box.
        deadline: Each client's upload is over by the end of the round.
        ready: Each client has computed by the common start. It is None without a common start.
        budget: The server can train the twins by the end of the round.
        end: A variable end lies after 0, and before the deadline. Both slacks are in seconds. It is
            empty if the end is fixed.
    """

    lower: Positions
    upper: Positions
    deadline: PerClientOrShared
    ready: Any
    budget: PerCell
    end: tuple[PerCell, ...]


class Iterate(NamedTuple):
    """A primal-dual point, or a step between two such points.

    Attributes:
        slack: The slack of each inequality, from which the variables follow.
        multiplier: The Lagrange multiplier of each inequality.
        start_s: The time at which all uploads start, if they start together.
    """

    slack: Constraints
    multiplier: Constraints
    start_s: PerCell


def broadcast_like(per_cell: Array, like: Array) -> Array:
    """Give a value for each cell an axis for the clients, if `like` has one."""
    return per_cell if like.ndim == per_cell.ndim else per_cell[None]


def value_of(program: Program, positions: Positions, variable: int) -> PerClient:
    """Return each client's value of a variable, such as PERIOD, from its position in its box."""
    return program.low[variable] + unfused(program.width[variable] * positions[variable])


def end_of(program: Program, slack: Constraints) -> PerCell:
    """Return the end of the round in seconds, which is the deadline unless it is a variable."""
    return slack.end[0] if slack.end else program.deadline_s


def offloaded_gigacycles(program: Program, slack: Constraints) -> PerCell:
    """Return the work that the twins take over, as far as it counts against the budget."""
    return sum_clients(program.width[CYCLES] * slack.upper[CYCLES])


def band_shares_of(program: Program, positions: Positions) -> PerClient | None:
    """Return the shares of the band, if they are variables.

    The steps keep their sum at 1, and dividing by that sum removes the rounding error.
    """
    if len(program.low) <= BAND_SHARE:
        return None
    shares = value_of(program, positions, BAND_SHARE)
    return shares / sum_clients(shares)[None]


def uplink_state(program: Program, block: UplinkBlock, positions: Positions) -> UplinkState:
    """Return the uplink's SINRs and times at these positions."""
    power_w = exp(value_of(program, positions, LOG_POWER))
    return block.evaluate(program, power_w, band_shares_of(program, positions))
