"""The steps of Laplace's approximation and of EP, as recursions over each signal's site.

Sites are taken one by one (Durbin and Koopman, 2012, section 6.4). A sweep is `forward`, which
filters through them, and `backward`, which smooths and finds each one's next value.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchbellman.compiler import graph, matrices
from torchbellman.compiler.functions import is_finite, log, sign, sqrt
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.graph import Node, Nodes, as_array, constant, detached, select
from torchbellman.compiler.kernels import NEW
from torchbellman.compiler.passes import Tensors
from torchbellman.compiler.recursion import Recursion
from torchbellman.engines import bellman
from torchbellman.engines.fused.lanes.engine import live_steps
from torchbellman.engines.fused.lanes.entries import (
    as_column,
    as_tensor,
    derivatives_at,
    entries,
    packed,
    single,
    symmetric,
    variables,
)
from torchbellman.engines.problem import FINE_DEPTH, Problem
from torchbellman.engines.tilting import tilt
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import Signal
from torchbellman.models.bound.transition import LinearDynamics

# A site that shrinks a variance by more than this would cost the smoother too many digits.
_LEAST_SHARE = 1e-5
# The curvature of a log or logit link changes by a factor of e in a unit of the signal.
_LONGEST_STEP = 2.0
# Three nodes cannot average a density over more than this variance.
_WIDEST_AVERAGED = 2.0


class Site(NamedTuple):
    """exp(`slope` x - `precision` x^2 / 2), with x the distance from `centre`.

    The gaps are what it lacks of its target under EP.
    """

    centre: Node
    slope: Node
    precision: Node
    slope_gap: Node | float = 0.0
    precision_gap: Node | float = 0.0

    def mass(self, gap: Node, spread: Node) -> Node:
        """The log of its mean under a Gaussian at this `gap` from the centre."""
        share = 1 / (1 + self.precision * spread)
        exponent = self.slope * (2 * gap + spread * self.slope) - self.precision * gap * gap
        return (share * exponent + log(share)) / 2


class Answer(NamedTuple):
    """What quadrature gave for the cavity N(`mean`, `variance`).

    The target's slope is the `pull` at the product's mean. The last two are the derivatives of its
    precision, which carry it to a cavity nearby.
    """

    mean: Node
    variance: Node
    log_mass: Node
    pull: Node
    precision: Node
    in_mean: Node
    in_variance: Node

    def target(self, centre: Node, mean: Node, variance: Node) -> tuple[Node, Node]:
        across, wider = mean - self.mean, variance - self.variance
        slope = self.pull - self.in_mean * wider / (2 + 2 * self.precision * self.variance)
        own = self.precision + self.in_mean * across + self.in_variance * wider
        return slope - own * (centre - self.mean - self.variance * self.pull), own

    def distance(self, mean: Node, variance: Node) -> Node:
        """Squared, in the cavity's own units."""
        across, wider = mean - self.mean, variance - self.variance
        distance = (across * across * variance + wider * wider) / (variance * variance)
        return select(variance > 1e-20 * mean * mean, distance, 0.0)

    def excess(self, site: Site, mean: Node, variance: Node) -> Node:
        """Of the density's log mass over the `site`'s, under a cavity nearby.

        It is stationary there, so it changes on the way by half of what its slope here gives.
        """
        gap, share = self.mean - site.centre, 1 / (1 + site.precision * self.variance)
        pull = share * (site.slope - site.precision * gap)
        rate = self.precision / (1 + self.precision * self.variance) - site.precision * share
        change = (self.pull - pull) * (mean - self.mean)
        change += ((self.pull - pull) * (self.pull + pull) - rate) * (variance - self.variance) / 2
        return self.log_mass - site.mass(gap, self.variance) + change / 2


def _tilt(signal: Signal, mean: Node, variance: Node) -> list[Node]:
    cavity = as_column(mean), as_column(variance)
    return list(map(single, tilt(signal, *cavity, None, None, FINE_DEPTH)))


def _answer(signal: Signal, mean: Node, variance: Node) -> Answer:
    cavity = [graph.marked(mean), graph.marked(variance)]
    centre, slope, precision, log_mass = _tilt(signal, *cavity)
    pull = (slope + precision * (centre - mean)) / (1 + precision * variance)
    return Answer(mean, variance, log_mass, pull, precision, *gradient(precision, cavity))


def _at(signal: Signal, centre: Node) -> Site:
    return Site(centre, *derivatives_at(signal, centre)[1:])


def _around(signal: Signal, centre: Node, variance: Node) -> Site:
    """With the mean score and curvature under a Gaussian, by three of Hermite's nodes."""
    reach = sqrt(3 * select(variance > _WIDEST_AVERAGED, _WIDEST_AVERAGED, variance))
    three = [derivatives_at(signal, centre + gap)[1:] for gap in (-reach, 0.0, reach)]
    return Site(centre, *[(a + 4 * b + c) * (1 / 6) for a, b, c in zip(*three, strict=True)])


def _shortened(signal: Signal, centre: Node, move: Node) -> Node:
    """A long move is safe only into a tail where the curvature dies away."""
    at = graph.marked(centre)
    curvature = derivatives_at(signal, at)[2]
    is_safe = gradient(curvature, [at])[0] * sign(move) < -0.9 * curvature
    limited = select(is_safe, move, _LONGEST_STEP * sign(move))
    return graph.when(abs(move) > _LONGEST_STEP, [limited], [move])[0]


def _table(rows: Sequence[Sequence[Node | float]]) -> Nodes:
    return as_array([node for row in rows for node in row], (len(rows), -1))


def _keep_largest(step: Recursion, name: str, values: Iterable[Node]) -> None:
    largest = following = graph.variable()
    for value in values:
        following = select(value <= following, following, select(is_finite(value), value, math.inf))
    step.carried.append(largest)
    step.first.append(constant(0.0))
    step.following.append(following)
    step.ends[name] = as_array([largest], ())


class Steps:
    """Of a problem whose tensors stand for nodes. `given` also has what the last kernel wrote."""

    def __init__(self, problem: Problem, given: Tensors) -> None:
        seen, dynamics = problem.likelihood, problem.dynamics
        assert isinstance(seen, SignalLikelihood) and isinstance(dynamics, LinearDynamics)
        self.problem, self.given, self.seen = problem, given, seen
        self.dynamics = replace(dynamics, noise=symmetric(dynamics.noise))
        # The signal's intercept moves the state's side of each site, and not the density's.
        self.signals = replace(seen, intercept=seen.intercept.detach()).one_by_one()
        self.observed = [single(signal.observed) for signal in self.signals]
        self.rows = entries(seen.design)
        self.live = live_steps(given) & single(given["active"])

    def _sites(self) -> list[Site]:
        """Each moved towards its target, as far as the damping allows."""
        damping, stored = single(self.given["damping"]), entries(self.given["sites"])
        return [
            own._replace(
                slope=own.slope + damping * own.slope_gap,
                precision=own.precision + damping * own.precision_gap,
            )
            for own in map(Site._make, stored)
        ]

    def _filter(self, sites: list[Site]) -> tuple[Recursion, Nodes]:
        """Also, for each site: its gap from the prediction, the share of the predicted variance
        that it leaves, and the predicted covariance of its signal with the state."""
        carried = variables(self.dynamics.size)
        linear, ahead = bellman.predict(self.dynamics, *map(as_tensor, carried))
        mean, cov, notes = entries(linear.mean), entries(ahead), []
        moved = entries(self.seen.intercept - self.seen.intercept.detach())
        for row, site, seen, offset in zip(self.rows, sites, self.observed, moved, strict=True):
            cross, gap = cov @ row, select(seen, row @ mean + offset - site.centre, 0.0)
            share = 1 / (1 + site.precision * (row @ cross))
            mean = mean + cross * (share * (site.slope - site.precision * gap))
            cov = matrices.mirrored(cov - np.outer(cross * (site.precision * share), cross))
            notes.append([gap, share, *cross])
        first = packed(entries(self.problem.mean), entries(symmetric(self.problem.cov)))
        return Recursion(packed(*carried), first, packed(mean, cov), self.live), _table(notes)

    def _writing(self, step: Recursion, **tables: Nodes) -> Recursion:
        """A series that is not active keeps what it had."""
        for name, new in tables.items():
            step.each[NEW + name] = (
                new,
                entries(self.given[name]) if name in self.given else new * 0,
            )
        return replace(step, as_tape=tuple(step.each))

    def beginning(self) -> Recursion:
        guesses = [single(signal.peak) for signal in self.signals]  # type: ignore[arg-type]
        centres = map(select, self.observed, guesses, [0.0] * len(guesses))
        return self._writing(Recursion(), sites=_table(list(map(_at, self.signals, centres))))

    def forward(self) -> Recursion:
        step, notes = self._filter(self._sites())
        return self._writing(step, notes=notes)

    def _backward(self, sites: list[Site]) -> tuple[Recursion, list[tuple[Node, Node]]]:
        """Also each signal's smoothed distance from its site's centre, and its variance."""
        score, information = carried = variables(self.dynamics.size)
        parts, marginals = zip(self.rows, sites, entries(self.given["notes"]), strict=True), []
        for row, site, note in reversed(list(parts)):
            (gap, share), cross = note[:2], note[2:]
            spread, later, bent = row @ cross, cross @ score, information @ cross
            rate, explained = site.precision * share, cross @ bent
            pull = share * site.slope - rate * gap
            move = select(share > _LEAST_SHARE, gap + spread * pull + share * later, math.nan)
            marginals.append((move, abs(share * (spread - share * explained))))
            score = score + row * (pull - rate * later)
            change = np.outer(row, (bent - row * ((rate * explained + 1) / 2)) * rate)
            information = matrices.mirrored(information - change - change.T)
        matrix = entries(self.dynamics.matrix)
        following = packed(matrix.T @ score, matrix.T @ information @ matrix)
        first = [constant(0.0)] * len(following)
        step = Recursion(packed(*carried), first, following, self.live, backwards=True)
        return step, marginals[::-1]

    def towards_the_mode(self, averaged: bool) -> Recursion:
        """A Newton step. It gives the largest move as its "error", and the "widest" variance.

        Sites that are `averaged` over their marginals lead to the variational Gaussian instead,
        which is far nearer to EP's answer.
        """
        step, marginals = self._backward(sites := self._sites())
        moves = [
            select(seen, own[0], 0.0) for seen, own in zip(self.observed, marginals, strict=True)
        ]
        _keep_largest(step, "error", map(abs, moves))
        for i, (signal, move) in enumerate(zip(self.signals, moves, strict=True)):
            centre = sites[i].centre + _shortened(signal, sites[i].centre, move)
            sites[i] = _around(signal, centre, marginals[i][1]) if averaged else _at(signal, centre)
        variances = _table([own[1:] for own in marginals])
        _keep_largest(step, "widest", variances[:, 0] * as_array(self.observed))
        return self._writing(step, sites=_table(sites), variances=variances)

    def towards_the_moments(self) -> Recursion:
        """A sweep of EP, with quadrature where the last answer is stale.

        It gives the largest "error" and "distance", and the sums of Aitken's relaxation.
        """
        step, marginals = self._backward(sites := self._sites())
        answers, cavities, errors, distances = [], [], [], []
        agreement = difference = constant(0.0)
        for i, (site, (move, variance)) in enumerate(zip(list(sites), marginals, strict=True)):
            move, sd = select(self.observed[i], move, 0.0), sqrt(variance)
            centre, slope = site.centre + move, site.slope - site.precision * move
            spread = variance / (1 - site.precision * variance)
            cavity = centre - spread * slope, spread
            answer = _answer(self.signals[i], *cavity)
            if "answers" in self.given:
                last = Answer(*entries(self.given["answers"])[i])
                is_stale = last.distance(*cavity) >= single(self.given["stale from"])
                answer = Answer(*graph.when(is_stale, answer, last))
            answers.append(answer)
            cavities.append(cavity)
            target = answer.target(centre, *cavity)
            gaps = target[0] - slope, target[1] - site.precision
            sites[i] = Site(centre, slope, site.precision, *gaps)
            for new, old, unit in zip(gaps, site[-2:], (sd, variance), strict=True):
                agreement += (unit * old) * (unit * (old - new))
                difference += (unit * (old - new)) * (unit * (old - new))
                errors.append(abs(new * unit))
            # Sites that agree with their targets may still be on their way.
            drift = abs(move) / (1000 * single(self.given["damping"]) * sd)
            errors.append(select(sd > 1e-9 * abs(centre), drift, 0.0))
            distances.append(select(self.observed[i], answer.distance(*cavity), 0.0))
        step.sums = {"agreement": agreement, "difference": difference}
        _keep_largest(step, "error", errors)
        _keep_largest(step, "distance", distances)
        return self._writing(
            step, sites=_table(sites), answers=_table(answers), cavities=_table(cavities)
        )

    def _summed(self, step: Recursion, sites: list[Site], notes: Nodes, rest: Node) -> Recursion:
        parts = zip(sites, self.rows, notes, strict=True)
        masses = [site.mass(note[0], row @ note[2:]) for site, row, note in parts]
        total = matrices.total(masses) + single(self.seen.constant()) + rest
        return replace(step, sums={"total": total}, failed=~is_finite(total))

    def at_the_mode(self) -> Recursion:
        """Laplace's log-likelihood. A move of the mode changes the determinant as if each site
        felt a force of l''' V / 2, so the gradient gains that of the response to those."""
        variances, sites, values, forces = entries(self.given["variances"])[:, 0], [], [], []
        for signal, site, variance in zip(self.signals, self._sites(), variances, strict=True):
            centre = graph.marked(site.centre)
            value, slope, precision = derivatives_at(signal, centre)
            sites.append(Site(centre, slope, precision))
            values.append(value)
            forces.append(detached(gradient(precision, [centre])[0] * variance * -0.5))
        step, notes = self._filter(sites)
        carried = variables(self.dynamics.size)[0]
        response, work = entries(self.dynamics.matrix) @ carried, constant(0.0)
        for row, site, force, note in zip(self.rows, sites, forces, notes, strict=True):
            (gap, share), cross, moved = note[:2], note[2:], row @ response
            work += share * force * (gap + (row @ cross) * site.slope)
            work += share * (site.slope - site.precision * gap) * moved
            response = response + cross * (share * (force - site.precision * moved))
        step.carried += list(carried)
        step.first += [constant(0.0)] * len(carried)
        step.following += list(response)
        return self._summed(step, sites, notes, matrices.total(values) + (work - detached(work)))

    def at_the_fixed_point(self, learns_density: bool) -> Recursion:
        """EP's log-likelihood, which is stationary in the sites and the cavities."""
        sites, rest = self._sites(), constant(0.0)
        for i, site in enumerate(sites):
            mean, variance = entries(self.given["cavities"])[i]
            if learns_density:  # That gradient is not stationary, so it needs the cavity as it is.
                log_mass = _tilt(self.signals[i], mean, variance)[-1]
                rest += log_mass - site.mass(mean - site.centre, variance)
            else:
                rest += Answer(*entries(self.given["answers"])[i]).excess(site, mean, variance)
        step, notes = self._filter(sites)
        return self._summed(step, sites, notes, rest)
