"""A lower bound on the priced cost of all uploads under one arrangement, and prices that suit it.

With a price λ ≥ 0 on each client's time, the uploads cost Σ (p + λ)·t. That is convex in the log
powers x and in the log interference L, so each client bounds its term by a tangent plane, and hands
the plane's slope in L on to the client that is decoded after it. This takes two passes:

1. From the last decoded on, each client keeps the SINR that it had under another arrangement. That
   gives a guess at the interference, or at the length of the later time slots.
2. From the first decoded on, each takes its best response to that guess and to the price on its own
   signal, and then the λ at which its plane is level in x.

The bound holds wherever the planes touch. The guess and the response only make it tight.
Interference that does not follow from the order, or that SIC leaves, counts at the minimum powers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.clients import Clients, ClientValue
from jdtfl.game.problem import Problem
from jdtfl.game.uplinks.base import Uplink
from jdtfl.numerics.batching import scan_clients
from jdtfl.numerics.elementary import expm1, log, log1p, power
from jdtfl.numerics.fusion import materialise_on_cpu
from jdtfl.numerics.matrices import matvec
from jdtfl.radio.rates import received_power, required_sinr

# A value this close to a limit counts as being at it.
_NEAR = 1 + 1e-4
_MAX_NATS, _TINY = 30, 1e-20


class Reference(NamedTuple):
    """What the bounds take from the optimum under one arrangement.

    Attributes:
        sinr: The clients' SINRs.
        local_gigacycles: The work that they keep.
        compute_price: The multipliers of their computing times.
        end_s: The end of the round.
        start_s: The longest computing time.
        budget_price: The multiplier μ of the server's budget.
    """

    sinr: Float[Array, "N"]
    local_gigacycles: Float[Array, "N"]
    compute_price: Float[Array, "N"]
    end_s: Scalar
    start_s: Scalar
    budget_price: Scalar

    def reordered(self, reorder: Callable[[Any], Any]) -> "Reference":
        """Return the same with `reorder` applied to the clients' values."""
        names = ("sinr", "local_gigacycles", "compute_price")
        return self._replace(**reorder({name: getattr(self, name) for name in names}))


class _Link(NamedTuple):
    """One client in the two passes. Received powers are in units of the noise power.

    Attributes:
        client: Its data, with the least power that is feasible as its minimum.
        sinr: The SINR that it aims for.
        local_gigacycles: The work that it keeps.
        uncancelled: The interference that counts at the minimum powers, or None.
        interference: The guess at the noise plus the signals that are decoded later.
        min_interference: The same at the minimum powers.
        later_s: The guess at the length of the later time slots.
    """

    client: Clients
    sinr: ClientValue
    local_gigacycles: ClientValue
    uncancelled: Any
    interference: Any = None
    min_interference: Any = None
    later_s: Any = None

    def w_per_sinr(self, interference: Scalar) -> Scalar:
        """Return the power that gives a SINR of 1 under this noise and later interference."""
        total = interference if self.uncancelled is None else interference + self.uncancelled
        return total / self.client.snr_per_w


class _Plane(NamedTuple):
    """The bound on the clients so far, from the first decoded on.

    Attributes:
        value: Its value at the guess.
        slope: Its slope in the log interference L, which is the price on that.
        interference: The guess.
        price: The sum of their time prices, which a later time slot must pay too.
    """

    value: Scalar
    slope: Scalar
    interference: Scalar
    price: Scalar


def _has_sic(uplink: Uplink) -> bool:
    return uplink.uses_sic and uplink.coupling is None


def _uncancelled(uplink: Uplink, clients: Clients) -> Float[Array, "N"] | None:
    """Return the least interference, without that of signals which SIC has yet to decode."""
    if uplink.coupling is None and uplink.sic_residual is None:
        return None
    matrix = uplink.interference_matrix(clients)
    sent_w = clients.if_uploading(clients.power_min_w, 0)
    return matvec(jnp.tril(matrix) if _has_sic(uplink) else matrix, sent_w)


def _guess(uplink: Uplink, later: tuple[Array, ...], link: _Link) -> tuple[tuple, tuple]:
    """Take one step of the first pass."""
    client, (interference, min_interference, later_s) = link.client, later
    w_per_sinr = link.w_per_sinr(interference)
    power_w = jnp.clip(link.sinr * w_per_sinr, client.power_min_w, client.power_max_w)
    if uplink.has_time_slots:
        later_s += uplink.upload_time_s(client, power_w / w_per_sinr)
    if _has_sic(uplink):
        interference = uplink.next_interference(interference, client, power_w)
        min_interference = uplink.next_interference(min_interference, client, client.power_min_w)
    return (interference, min_interference, later_s), later


def _tolerated_interference(link: _Link, earlier: _Plane) -> Scalar:
    """Return the guess, lowered to what this client and the one before it can bear.

    A client that cannot reach its SINR puts a price on interference, and the later ones send less.
    """
    client = link.client
    bearable = received_power(client.power_max_w, client.snr_per_w) / link.sinr
    left_by_earlier = jnp.minimum(
        earlier.interference / (1 + link.sinr),
        earlier.interference - received_power(client.power_min_w, client.snr_per_w),
    )
    bearable = jnp.where(earlier.slope > 0, jnp.minimum(bearable, left_by_earlier), bearable)
    return jnp.clip(bearable, link.min_interference, link.interference)


def _cpu_price(problem: Problem, link: _Link, compute_s: Scalar) -> Scalar:
    """Return the weighted energy that one more second would save a CPU that has this long."""
    freq_ghz = link.local_gigacycles / jnp.maximum(compute_s, 1e-9)
    freq_ghz = jnp.minimum(freq_ghz, link.client.freq_max_ghz)
    return 2 * problem.energy_weight * problem.gigacycle_j * freq_ghz**3


def _balanced_nats(
    problem: Problem, earlier: _Plane, link: _Link, left_s: Scalar, needed: Scalar, enough: Scalar
) -> Scalar:
    """Return roughly the spectral efficiency at which a shorter upload costs what it saves.

    It is one Newton step in the logarithms, from the SINR that the client aims for.

    Args:
        problem: The problem.
        earlier: The bound on the clients before this one.
        link: The client.
        left_s: Its time for computing and uploading.
        needed: The efficiency that ends in time at f_max.
        enough: The efficiency that ends in time at f_min.
    """
    unit_s, has_slots = problem.uplink.unit_upload_s_of(link.client), problem.uplink.has_time_slots
    start = jnp.maximum(log1p(link.sinr), needed)
    start = start if has_slots else jnp.minimum(start, enough)
    sinr, upload_s = expm1(start), unit_s / start
    compute_s = jnp.maximum(left_s - upload_s, 1e-6 * problem.deadline_s)

    # These are the cost and the worth of one second less, and their slopes in the logarithms.
    by_energy = link.w_per_sinr(link.interference) * ((1 + sinr) * start - sinr)
    by_energy *= problem.energy_weight
    cost = by_energy + earlier.slope * start / upload_s + _TINY
    cost_slope = 2 + 0.75 * start * by_energy / cost
    for_earlier = earlier.price + _TINY if has_slots else _TINY
    worth = _cpu_price(problem, link, compute_s) + for_earlier
    worth_slope = -3 * upload_s / compute_s

    nats = jnp.clip(start * power(worth / cost, 1 / (cost_slope - worth_slope)), needed, enough)
    if not has_slots:
        return nats
    # The earlier slots still gain once the client's own CPU is at f_min.
    return jnp.clip(start * power(for_earlier / cost, 1 / cost_slope), nats, _MAX_NATS)


def _best_response(
    problem: Problem, reference: Reference, earlier: _Plane, link: _Link
) -> tuple[Scalar, Scalar, Scalar]:
    """Return roughly a client's best power, its spectral efficiency, and the worth of its time."""
    client, work = link.client, link.local_gigacycles
    unit_s, w_per_sinr = problem.uplink.unit_upload_s_of(client), link.w_per_sinr(link.interference)
    left_s = reference.end_s - link.later_s

    def nats_after(compute_s: Scalar) -> Scalar:
        return unit_s / jnp.maximum(left_s - compute_s, unit_s / _MAX_NATS)

    if problem.common_start:
        nats = needed = enough = nats_after(reference.start_s)
    else:
        needed = nats_after(work / client.freq_max_ghz)
        enough = nats_after(work / client.freq_min_ghz)
        nats = _balanced_nats(problem, earlier, link, left_s, needed, enough)
    power_w = jnp.clip(expm1(nats) * w_per_sinr, client.power_min_w, client.power_max_w)
    power_w = materialise_on_cpu(power_w)
    nats = materialise_on_cpu(log1p(power_w / w_per_sinr))

    worth = jnp.zeros_like(nats)
    if not problem.common_start:
        at_own_cpu = _cpu_price(problem, link, left_s - unit_s / nats)
        worth = jnp.where(nats < enough * _NEAR, at_own_cpu, 0)
    if problem.weighs_latency or problem.common_start:
        # A client that is late even at f_max holds up the whole round.
        unspent = reference.compute_price.sum() - earlier.price
        if problem.common_start:  # The later ones pay about log(interference) times as much.
            unspent /= 1 + log(link.interference)
        worth = jnp.where(nats < needed * _NEAR, jnp.maximum(worth, unspent), worth)
    return power_w, nats, worth


def _add_client(
    problem: Problem, reference: Reference, earlier: _Plane, link: _Link
) -> tuple[_Plane, Scalar]:
    """Take one step of the second pass, and return the client's time price too."""
    client, uplink, weight = link.client, problem.uplink, problem.energy_weight
    if client.shares_subchannel is not None:
        earlier = earlier._replace(slope=earlier.slope * client.shares_subchannel)
    if _has_sic(uplink):
        link = link._replace(interference=_tolerated_interference(link, earlier))
    power_w, nats, worth = _best_response(problem, reference, earlier, link)

    w_per_sinr = link.w_per_sinr(link.interference)
    upload_s = uplink.unit_upload_s_of(client) / nats
    saved_s = upload_s * power_w / ((w_per_sinr + power_w) * nats)  # This is −∂t/∂x.
    received = received_power(power_w, client.snr_per_w)
    passed_on = link.interference + received
    slot_price = earlier.price if uplink.has_time_slots else 0
    by_power = weight * power_w * (upload_s - saved_s) + earlier.slope * received / passed_on
    by_power -= slot_price * saved_s

    # At a limit of the power the plane may slope towards it, so the price is free on that side.
    level = jnp.maximum(by_power / saved_s, 0)
    lowest = jnp.where(power_w < client.power_min_w * _NEAR, 0, level)
    highest = jnp.where(power_w * _NEAR > client.power_max_w, jnp.inf, level)
    price = materialise_on_cpu(client.if_uploading(jnp.clip(worth, lowest, highest), 0))
    by_power -= price * saved_s

    time_weight = weight * power_w + price + slot_price
    cheapest_w = jnp.where(by_power > 0, client.power_min_w, client.power_max_w)
    value, slope = time_weight * upload_s + by_power * log(cheapest_w / power_w), earlier.slope
    if _has_sic(uplink):
        value += slope * log(passed_on / earlier.interference)
        by_own_time = time_weight * saved_s / (w_per_sinr * client.snr_per_w)
        slope = client.if_uploading(link.interference * (by_own_time + slope / passed_on), 0)
    value = earlier.value + client.if_uploading(value, 0)
    return _Plane(value, slope, link.interference, earlier.price + price), price


def upload_bound(problem: Problem, reference: Reference) -> tuple[Scalar, Float[Array, "N"]]:
    """Return a lower bound on the uploads' weighted energy plus Σ λ·airtime, and those prices λ.

    The clients' minimum powers must be above zero.
    """
    clients, uplink, sinr = problem.clients, problem.uplink, reference.sinr
    if not uplink.has_time_slots:  # A SINR that only p_min caused is not worth keeping.
        ready_s = reference.local_gigacycles / clients.freq_min_ghz
        if problem.common_start:
            ready_s = jnp.full_like(ready_s, reference.start_s)
        window_s = reference.end_s - ready_s
        sinr = jnp.minimum(sinr, required_sinr(window_s, uplink.unit_upload_s_of(clients)))
    links = _Link(clients, sinr, reference.local_gigacycles, _uncancelled(uplink, clients))
    zero = jnp.zeros_like(problem.deadline_s)
    _, (interference, min_interference, later_s) = scan_clients(
        functools.partial(_guess, uplink), (zero + 1, zero + 1, zero), links, reverse=True
    )
    plane, prices = scan_clients(
        functools.partial(_add_client, problem, reference),
        _Plane(zero, zero, zero + 1, zero),
        links._replace(
            interference=interference, min_interference=min_interference, later_s=later_s
        ),
    )
    return plane.value, prices
