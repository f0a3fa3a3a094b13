# Compiled by Cython.
"""The other readings of a place that the search tries: each is a start for a fit, and the objective judges it."""

from typing import Final

from linestream.solver.core.components import ComponentList
from linestream.solver.core.fit.least_squares import NO_GOAL, Fit
from linestream.solver.core.fit.model import Model
from linestream.solver.core.numerics.primitives import Floats, apart, clamp, exp, floor, log, sqrt
from linestream.solver.core.records import BROAD, LOG_WIDTH, NARROW, SPIKE, STEP, Component, Site
from linestream.solver.core.search.matches import Matcher
from linestream.solver.core.search.penalties import EQUALS, MERGING_GAP, Penalties
from linestream.solver.core.search.trials import MAX_FREE, MISFIT_OF_NOISE, Trials
from linestream.solver.core.shape.kernel import SIGMAS_PER_FWHM, Optics, own_log_width, width_of
from linestream.solver.core.shape.prior import GAUSSIAN_COST

# In penalties. Scores and Wald's test are only near the gain that a fit would show, so these err toward trying.
PROMISING: Final = 0.75
DOUBTFUL: Final = 2.0
DOUBTFUL_IN_BLEND: Final = 8.0  # there a broad line is a rival too
CLOSE_GAP: Final = 0.8  # widths under which a pair has a single maximum, however bright

WIDE_SITE: Final = 3.0  # widths of a line
LEFT_OVER: Final = 0.03  # of the misfit
MIN_SPLIT: Final = 0.4  # widths between the halves of a line when they start
FIRST_OWN_LOG_WIDTH: Final = 0.25
MAX_PAIR_LOG_WIDTH: Final = 1.5  # over four times the instrument's width, no pair of narrow lines is a rival
MAX_CORE_LOG_WIDTH: Final = 1.0  # up to which a broad line may be a narrow one and part of a band
MIN_BAND_PAIR_LOG_WIDTH: Final = 0.5
SEARCH_REACH: Final = 1.5  # widths about a site in which a new component is sought
# A score test before the fit sees only part of the gain, as neighbours and background have taken up the rest.
MIN_PROMISE: Final = 0.3  # of the penalty
MIN_MATCH: Final = 0.1  # the same for a line, of which they take up more
NEAR_MISS: Final = 0.5  # of its penalty, by which a new line falls short
COMPANION_REACH: Final = 2.5  # FWHM: as far as a window still holds the whole of a second line
SPIKE_CONTRAST: Final = 4.0  # over the mean χ² of the samples around
DIP_SHARE: Final = 0.2  # of a dead pixel's depth, the most that its neighbours may show
MIN_DEAD_RUN_DENSITY: Final = 5.0  # samples per FWHM; with fewer, such a gap may be only two samples wide
MAX_ADJACENT_SPIKES: Final = 3


class Moves:
    model: Model
    optics: Optics
    fit: Fit
    penalties: Penalties
    trials: Trials
    _matcher: Matcher
    _first_misfit: float
    _ceiling: float  # the most that a smooth component could gain at the present site

    def __init__(self, model: Model, penalties: Penalties, trials: Trials) -> None:
        self.model = model
        self.optics = model.optics
        self.fit = model.local
        self.penalties = penalties
        self.trials = trials
        self._matcher = Matcher(model.optics, model.local.window)

    def explore(self, site: Site, may_grow: bool, first_visit: bool) -> bool:
        """Tries all that may pay at a site, and returns whether the model changed."""
        misfit = self.trials.misfit(site, self.model.scan.residual)
        if not (first_visit or misfit > PROMISING * self.penalties.line + MISFIT_OF_NOISE) or not self.trials.open(
            site
        ):
            return False
        focus = self._nearest(site.position, site.width, -1)
        self._first_misfit = self.trials.misfit(site, self.trials.residual)
        self._ceiling = self._first_misfit + (_shape_cost(self.trials.present) if focus >= 0 else 0.0)
        self._ceiling = max(self._ceiling / PROMISING, site.misfit / PROMISING if first_visit else 0.0)
        if focus >= 0:
            self._simplify(site, focus)
        if focus >= 0 and may_grow and self.trials.present.items[focus].kind <= BROAD:
            self._elaborate(site, focus, site.misfit > 0 or not first_visit)
        if may_grow and (site.misfit or not first_visit):
            self._add_components(site, focus)
        return self.trials.close()

    def _finish_if_clean(self, site: Site, slack: float) -> float:
        """A broad line, a spike or a step must explain its place. Otherwise it only hides lines that are missing."""
        objective = self.trials.run(slack)
        if (
            self.trials.misfit(site, self.fit.residual)
            < self.penalties.line + MISFIT_OF_NOISE + LEFT_OVER * self._first_misfit
        ):
            self.trials.offer(objective)
        return objective

    def _may_pay(self, site: Site, penalty: float) -> bool:
        """Whether mending all of the site's misfit at this penalty would beat the best trial so far.

        That trial must also have left more of the misfit than a fit from another start would leave too.
        """
        if self.trials.present_objective + penalty - self._ceiling > self.trials.best_objective:
            return False
        if not self.trials.improved:
            return True
        left = self.trials.misfit(site, self.trials.best_residual) + _shape_cost(self.trials.best) - MISFIT_OF_NOISE
        left -= MIN_PROMISE * self.penalties.line
        return self.penalties.of(self.trials.present) + penalty - left < self.trials.best_penalty

    def _nearest(self, position: float, width: float, other_than: int) -> int:
        """The free component nearest in place and in width; with `other_than`, the nearest other line."""
        nearest: int = -1
        lower = NO_GOAL
        for j in range(self.trials.present.count):
            component = self.trials.present.items[j]
            own = width_of(component)
            distance = abs(self.optics.offset(component.position, position)) / max(width, own)
            if j == other_than or (other_than >= 0 and component.kind > BROAD) or distance > MERGING_GAP:
                continue
            distance += 0.25 * abs(log(own / width))
            if distance < lower:
                nearest = j
                lower = distance
        return nearest

    def _simplify(self, site: Site, focus: int) -> None:
        line = self.trials.present.items[focus]
        if self.model.is_plain_step(line):
            return
        wald = self.trials.wald(focus) / self.penalties.of_one(line)
        if wald < DOUBTFUL or (site.misfit and line.kind == NARROW and self._may_be_spike(site, line)):
            self._drop(site, focus)
        if line.kind > BROAD:
            return
        extra_error = max(DOUBTFUL * self.penalties.of_one(line) * line.log_width_variance, FIRST_OWN_LOG_WIDTH**2)
        if line.kind == BROAD and own_log_width(line) ** 2 < extra_error:
            self.trials.begin()
            self.model.shape.set_kind(self.fit.components, focus, NARROW)
            self.trials.finish()
        other = self._nearest(line.position, width_of(line), focus)
        if other >= 0 and site.weakness:
            neighbour = self.trials.present.items[other]
            gap = abs(self.optics.offset(neighbour.position, line.position)) / max(width_of(line), width_of(neighbour))
            if gap < CLOSE_GAP or wald < DOUBTFUL_IN_BLEND:
                self._merge(focus, other)

    def _may_be_spike(self, site: Site, line: Component) -> bool:
        """A line fitted to a spike is too narrow, or leaves one sample far above its neighbours."""
        low, high = self._matcher.near(site.position, site.width)
        worst, gain, rest = self._matcher.worst_samples(low, high, self.trials.residual)
        # It also leaves a good part of the spike unexplained, unless the samples are coarse.
        left = gain + rest * (high - low) + line.shape_cost + self.penalties.line
        if line.area**2 / line.area_variance * (1 - self.model.scan.leverage[line.sample]) > DOUBTFUL_IN_BLEND * left:
            return False
        if (
            line.parameters > LOG_WIDTH
            and min(line.log_width - line.usual_log_width.mean, 0.0) ** 2 > 4 * line.usual_log_width.variance
        ):
            return True
        # The gain comes first: with no sample near, `worst` may lie past the end.
        return gain > max(MIN_PROMISE * self.penalties.line, SPIKE_CONTRAST * rest) and self.trials.residual[worst] > 0

    def _drop(self, site: Site, focus: int) -> None:
        """And, if what is left looks like a spike or a step, puts that in its place."""
        self.trials.begin()
        self.fit.components.remove(focus)
        objective = self.trials.run(0.0)
        self.trials.offer(objective)
        if self.trials.present.items[focus].kind > BROAD:
            self._add_line(site.position, site.width, self.fit.residual)
        elif not self._add_step(site, self.fit.residual):
            self._add_spikes(site, objective, self.fit.residual)

    def _merge(self, focus: int, other: int) -> None:
        first = self.trials.present.items[focus]
        second = self.trials.present.items[other]
        gap = self.optics.offset(second.position, first.position)
        share = second.area / (first.area + second.area)
        spread = share * (1 - share) * (SIGMAS_PER_FWHM * gap) ** 2
        width = sqrt((1 - share) * width_of(first) ** 2 + share * width_of(second) ** 2 + spread)
        kept = focus if share < 0.5 else other
        self.trials.begin()
        self.fit.components.items[kept].position = first.position + share * gap
        self.fit.components.items[kept].area = first.area + second.area
        self._broaden(kept, width)
        self.fit.components.remove(focus + other - kept)
        # The samples prove a pair only if they favour it by a line's penalty, with no help from the priors on a width.
        help_from_priors = self.penalties.own_width + self.penalties.surcharge(first.sample) + GAUSSIAN_COST
        objective = self.trials.run(help_from_priors)
        self.trials.offer(objective)
        if first.kind == second.kind == NARROW:
            doubtful = objective - help_from_priors < self.trials.present_objective
            self.model.components.items[self.trials.index_in_model(focus)].unresolved |= doubtful
            self.model.components.items[self.trials.index_in_model(other)].unresolved |= doubtful

    def _broaden(self, j: int, width: float) -> None:
        if self.fit.components.items[j].kind == NARROW:
            self.model.shape.set_kind(self.fit.components, j, BROAD)
        line = self.fit.components.items[j]
        lower = line.usual_log_width.mean + 0.1 * FIRST_OWN_LOG_WIDTH
        self.fit.components.items[j].log_width = clamp(log(width / line.fwhm), lower, self.model.shape.max_log_width)

    def _elaborate(self, site: Site, focus: int, misfitting: bool) -> None:
        line = self.trials.present.items[focus]
        surcharge = self.penalties.surcharge(line.sample)
        if line.kind == BROAD:
            if own_log_width(line) < MAX_PAIR_LOG_WIDTH:
                self._split(focus, NARROW, 2)
            other = self._nearest(line.position, width_of(line), focus)
            if other >= 0 and own_log_width(line) < MAX_CORE_LOG_WIDTH:
                self._put_on_band(focus, other)
            # About as many lines as make up its width when they touch
            fewest = max(floor(width_of(line) / line.fwhm + 0.8), 3)
            for parts in range(fewest, min(fewest + 2, MAX_FREE + 2) if misfitting and self.model.shape.exact else 0):
                if self._may_pay(site, (parts - 2) * self.penalties.line):
                    self._split(focus, NARROW, parts)
            if (
                misfitting
                and own_log_width(line) > MIN_BAND_PAIR_LOG_WIDTH
                and self._may_pay(site, self.penalties.of_one(line))
            ):
                self._split(focus, BROAD, 2)
            return
        if misfitting and self._may_pay(site, self.penalties.line + surcharge):
            self._split(focus, NARROW, 2)
        if misfitting and self._may_pay(site, self.penalties.own_width + surcharge):
            self.trials.begin()
            self._broaden(focus, max(width_of(line) * exp(FIRST_OWN_LOG_WIDTH), 0.7 * site.width))
            self._finish_if_clean(site, 0.0)

    def _put_on_band(self, focus: int, other: int) -> None:
        """A broad line beside another line may be a narrow one, with a band under both."""
        line = self.trials.present.items[focus]
        gap = self.optics.offset(self.trials.present.items[other].position, line.position)
        self.trials.begin()
        self.model.shape.set_kind(self.fit.components, focus, NARROW)
        self.fit.components.items[focus].area = EQUALS * line.area
        self.model.shape.add(self.fit.components, BROAD, line.position + EQUALS * gap, line.area)
        self._broaden(self.fit.components.count - 1, width_of(line) + abs(gap))
        self.trials.finish()

    def _split(self, focus: int, kind: int, parts: int) -> None:
        """Into equal, evenly spaced parts that together have the line's width."""
        line = self.trials.present.items[focus]
        whole = width_of(line)
        part = line.fwhm * exp(line.usual_log_width.mean) if kind == NARROW else 0.75 * whole
        gap = max(sqrt(12 * max(whole**2 - part**2, 0.0) / (parts**2 - 1)) / SIGMAS_PER_FWHM, MIN_SPLIT * part)
        self.trials.begin()
        if kind == NARROW:
            self.model.shape.set_kind(self.fit.components, focus, NARROW)
        else:
            self._broaden(focus, part)
        self.fit.components.items[focus].area = line.area / parts
        self.fit.components.items[focus].scans = 0
        self.fit.components.items[focus].position = line.position - 0.5 * (parts - 1) * gap
        for k in range(1, parts):
            self.fit.components.append(self.fit.components.items[focus])
            self.fit.components.items[self.fit.components.count - 1].position += k * gap
        self.trials.finish()

    def _add_components(self, site: Site, focus: int) -> None:
        fwhm = 1 / self.optics.inverse_fwhm[self.optics.nearest_sample(site.position)]
        if self._may_pay(site, self.penalties.line):
            self.trials.begin()
            self._add_line(site.position, site.width, self.trials.residual)
        if site.width > (1.5 if focus < 0 else WIDE_SITE) * fwhm and self._may_pay(site, self.penalties.of_kind(BROAD)):
            self.trials.begin()
            self._add_band(site)
        if site.width < WIDE_SITE * fwhm:  # a spike has a site of its own
            self.trials.begin()
            self._add_spikes(site, self.trials.present_objective, self.trials.residual)
        # A step also spares the background its bends, so it may beat a trial that has left no misfit.
        self.trials.begin()
        self._add_step(site, self.trials.residual)

    def _add_line(self, centre: float, width: float, residual: Floats) -> None:
        fwhm = 1 / self.optics.inverse_fwhm[self.optics.nearest_sample(centre)]
        position, area, gain = self._matcher.best_line(centre, SEARCH_REACH * width, fwhm, residual)
        if gain > MIN_MATCH * self.penalties.line:
            self.model.shape.add(self.fit.components, NARROW, position, area)
            objective = self.trials.run(NEAR_MISS * self.penalties.line)
            self.trials.offer(objective)
            if not self.trials.improved and objective < self.trials.present_objective + NEAR_MISS * self.penalties.line:
                self._add_companion(position, fwhm)

    def _add_companion(self, centre: float, fwhm: float) -> None:
        """To the trial that was run last. The background rises under two missing lines, so neither may pay alone."""
        position, area, gain = self._matcher.best_line(centre, COMPANION_REACH * fwhm, fwhm, self.fit.residual)
        if gain > MIN_PROMISE * self.penalties.line:
            self.model.shape.add(self.fit.components, NARROW, position, area)
            self.trials.finish()

    def _add_band(self, site: Site) -> None:
        position, area, gain = self._matcher.best_line(site.position, site.width, site.width, self.trials.residual)
        if gain > MIN_MATCH * self.penalties.line:
            self.model.shape.add(self.fit.components, BROAD, position, area)
            self._broaden(self.fit.components.count - 1, site.width)
            self._finish_if_clean(site, 0.0)

    def _add_spikes(self, site: Site, objective: float, residual: Floats) -> None:
        """Adds them to the trial under way, one after another while the worst sample stands out."""
        low, high = self._matcher.near(site.position, SEARCH_REACH * site.width)
        worst, gain, rest = self._matcher.worst_samples(low, high, residual)
        if gain < max(MIN_PROMISE * self.penalties.defect, SPIKE_CONTRAST * rest):
            return
        for j in range(self.fit.components.count):
            if self.fit.components.items[j].kind == SPIKE and apart(self.fit.components.items[j].sample, worst) < 2:
                return
        height = residual[worst]
        last = min(self.fit.window.high, self.optics.size) - 1
        beside = 0.5 * (residual[max(worst - 1, self.fit.window.low)] + residual[min(worst + 1, last)])
        coarse = self.optics.density[worst] < MIN_DEAD_RUN_DENSITY
        if height < 0 and coarse and beside < DIP_SHARE * height:  # the gap between two lines, and no dead pixel
            return
        upper = self._matcher.most_from_spikes(worst, residual)
        for count in range(MAX_ADJACENT_SPIKES):
            if objective + self.penalties.defect * (count == 0) - upper / PROMISING > self.trials.best_objective:
                break
            self._add_defect(SPIKE, worst, height)
            objective = self._finish_if_clean(site, self.penalties.defect)
            worst, gain, rest = self._matcher.worst_samples(
                max(worst - 1, low), min(worst + 2, high), self.fit.residual
            )
            height = self.fit.residual[worst]
            upper = self._matcher.most_from_spikes(worst, self.fit.residual)
            if gain < self.penalties.defect or (height < 0 and coarse):
                break

    def _add_step(self, site: Site, residual: Floats) -> bool:
        """Adds one to the trial under way if the residual shows one, and returns whether it did."""
        # In a crowd of lines the background is hidden, and a step could only stand in for one of them.
        if not self.model.background.is_spline or len(self.optics.edges) or self.fit.components.count > 2:
            return False
        low, high = self._matcher.near(site.position, SEARCH_REACH * site.width)
        sample, height, gain = self._matcher.best_step(low, high, residual)
        if not (gain > MIN_PROMISE * self.penalties.defect and self._matcher.step_lasts(sample, height)):
            return False
        begin, end = self.model.background.step_span(sample)
        if begin < self.fit.window.low or end > self.fit.window.high:
            return False
        self._add_defect(STEP, sample, height)
        self._finish_if_clean(site, 0.0)
        return True

    def _add_defect(self, kind: int, sample: int, height: float) -> None:
        self.model.shape.add(self.fit.components, kind, self.optics.x[sample], height)
        self.fit.components.items[self.fit.components.count - 1].sample = sample


def _shape_cost(components: ComponentList) -> float:
    total = 0.0
    for j in range(components.count):
        total += components.items[j].shape_cost
    return total
