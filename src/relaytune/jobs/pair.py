"""Two loops that interact: one fit of all four paths, and one design of both controllers."""

import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relaytune.config.loop import Config
from relaytune.control import parameters
from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pair import Pair, PairDesigner, Paths, peaks, relative_gain
from relaytune.control.uncertainty import QUANTILES, interval
from relaytune.errors import Aborted, Invalid
from relaytune.experiments.record import FitAnswer, FitQuestion, Measurement
from relaytune.formatting import estimate, number
from relaytune.identify.pair import RowFit, identify_pair
from relaytune.identify.trace import Trace
from relaytune.jobs.adequacy import assess
from relaytune.jobs.member import MemberJob
from relaytune.jobs.settings import Tuning, finite
from relaytune.safety.gate import NewSettings
from relaytune.store.fit_file import FitFile, PlantPart
from relaytune.store.result import ModelPart, PairPart, Result
from relaytune.tuning.design import Design
from relaytune.tuning.optimal import Specification

_BETTER_SWAPPED = 0.5  # a relative gain: the other pairing's is 1 less this
_COMFORTABLE = 2 / 3, 5.0  # of the relative gain
_MAX_BACK_OFF = 2.0  # times the error after a load: settings that give up more are a guess
_WORTH_SAYING = 1.1
_UNCERTAIN = (
    "the data leave it too uncertain how the two loops act on each other. Test again with larger "
    "moves (`experiment.amplitude`), or when the plant is quiet."
)


def refuse_for_a_pair(config: Config) -> None:
    name, experiment, keys = config.loop.name, config.experiment, config.design
    if experiment.targets:
        raise Invalid(
            f"{name} is tested with its partner, where the two are. Bring them to their working "
            "point first, and remove `experiment.setpoint` or `setpoints`."
        )
    if experiment.method not in ("auto", "setpoint") or keys.rule not in (None, "optimal"):
        raise Invalid(
            f"{name} is tuned with its partner, which needs the method `auto` or `setpoint`, and "
            "the rule `optimal`. Remove the other choice, or leave the pair out with `--loop`."
        )


def design_pair(
    tunings: Sequence[Tuning], names: Sequence[str], pair: Pair, likely: Sequence[Pair]
) -> None:
    """Gives each its settings. Raises Invalid if there are none."""
    for tuning in tunings:
        tuning.take_extras()
    specs = [tuning.specification(tuning.noise) for tuning in tunings]
    try:
        designer = PairDesigner(pair, specs, likely)
        best = designer.best()
    except DesignError as error:
        raise Invalid(f"For {' and '.join(names)}, {error}. Try a higher `--ms`.") from None
    pids, notes = designer.robust(best), []
    if not designer.holds_on_likely(pids):
        raise Invalid(f"No settings for {' and '.join(names)}, because {_UNCERTAIN}")
    if (cost := designer.load_iae(pids) / designer.load_iae(best)) > _WORTH_SAYING:
        notes.append(
            f"The pair's model is uncertain, so the settings are backed off, at {cost - 1:.0%} "
            "more error after a load. A test with larger moves would allow tighter ones."
        )
    if not _COMFORTABLE[0] < relative_gain(pair) < _COMFORTABLE[1]:
        notes.append(
            "The two loops work hard against or through each other, and no pair of single loops "
            "will be quick. A decoupler or a ratio between their outputs would do better."
        )
    for k in (k for k in (0, 1) if pair[k].cross is None):
        notes.append(
            f"The test shows no path from the output of {names[1 - k]} to the PV of {names[k]}. "
            "One that takes longer than the test would be missed: try both with `verify --hold`."
        )
    closed = peaks(pair, pids, [spec.scan for spec in specs])[1]
    for k, tuning in enumerate(tunings):
        alone = margins(pair[k].own, pids[k], specs[k].scan)
        tuning.given = Design("optimal", pids[k], alone, tuple(notes))
        tuning.make_design()
        part = _part(k, names, pair, likely)
        tuning.parts["pair"] = part.model_copy(update={"peak": finite(float(closed[k]))})


def stored_pair(runs: Sequence[Result], evidence: Sequence[FitFile]) -> tuple[Pair, list[Pair]]:
    def paths(own: ModelPart | PlantPart | None, cross: ModelPart | PlantPart | None) -> Paths:
        assert own
        return Paths(own.plant, cross.plant if cross else None)

    first, second = (paths(run.model, run.pair.cross if run.pair else None) for run in runs)
    likely = zip(evidence[0].pair, evidence[1].pair, strict=False)
    return (first, second), [(paths(*a), paths(*b)) for a, b in likely]


def _spread(pair: Pair, likely: Sequence[Pair]) -> tuple[float, float]:
    """Of 1 over the relative gain, which passes smoothly through 0 as the loops lose rank."""
    inverses = [1 / (relative_gain(each) or 1e-300) for each in (pair, *likely)]
    low, high = np.quantile(inverses, QUANTILES)
    return min(float(low), inverses[0]), max(float(high), inverses[0])


def _path(model: Model, likely: Sequence[Model | None]) -> ModelPart:
    def ends(values: Sequence[float]) -> tuple[float, float]:
        return interval(np.array(values), values[0])

    lags = parameters.lags(model)
    alike = [model, *(x for x in likely if x and x.integrating == model.integrating)]
    their_lags = [[*parameters.lags(each), *[0.0] * len(lags)] for each in alike]
    return ModelPart(
        num=model.num,
        den=model.den,
        dead_time=model.dead_time,
        gain=model.gain,
        lags=lags,
        gain_interval=ends([each.gain for each in alike] + [0.0] * likely.count(None)),
        lag_intervals=[ends([each[k] for each in their_lags]) for k in range(len(lags))],
        dead_time_interval=ends([each.dead_time for each in alike]),
    )


def _part(k: int, names: Sequence[str], pair: Pair, likely: Sequence[Pair]) -> PairPart:
    (low, high), cross = _spread(pair, likely), pair[k].cross
    seen = all(paths.cross for paths in pair)
    return PairPart(
        partner=names[1 - k],
        cross=_path(cross, [each[k].cross for each in likely]) if cross else None,
        relative_gain=finite(relative_gain(pair)),
        relative_gain_interval=(1 / high, 1 / low) if low * high > 0 and seen else (None, None),
    )


def _wrong_pairing(names: Sequence[str], pair: Pair, likely: Sequence[Pair]) -> str | None:
    gains = [relative_gain(each) for each in (pair, *likely)]
    if max(gains[0], np.quantile(gains, QUANTILES[1])) >= _BETTER_SWAPPED:
        return None
    gain, (low, high) = gains[0], np.quantile(gains, QUANTILES)
    why = "each output acts mostly through the other loop"
    why = "closing either loop would reverse the other's action" if gain < 0 else why
    return (
        f"the pairing is wrong: the relative gain is {estimate(gain, (float(low), float(high)))}, "
        f"so {why}. Let {names[0]} move the output of {names[1]}, and {names[1]} that of "
        f"{names[0]}. That pairing has a relative gain of about {number(1 - gain, digits=2)}."
    )


class PairStudy:
    """What the two jobs share. The engine asks one of them for fits, and both for settings."""

    def __init__(self, jobs: Sequence["PairedJob"]) -> None:
        self._jobs, self._names = jobs, [job.name for job in jobs]
        self._traces: list[Trace] = []
        self.rows: list[RowFit] = []
        self._each: list[FitAnswer] = []
        self._doubt: str | None = "the test ended before there was a fit."
        self._once, self._designed = threading.Lock(), False
        self._refusal: Aborted | Invalid | None = None

    @property
    def _pair(self) -> Pair:
        return self.rows[0].paths, self.rows[1].paths

    @property
    def _likely(self) -> list[Pair]:
        return list(zip(self.rows[0].likely, self.rows[1].likely, strict=True))

    def assess(self, since: float) -> FitAnswer:
        until = min(job.rows[-1].time for job in self._jobs)
        try:
            traces = [job.trace(since, until) for job in self._jobs]
            rows = identify_pair(traces, [job.config.output.cycle_time for job in self._jobs])
        except Aborted as error:
            self.rows, self._doubt = [], f"the fit failed. {error}"
            return FitAnswer(None, doubt=self._doubt)
        self._traces, self.rows, self._each, specs = traces, rows, [], []
        for job, trace, row in zip(self._jobs, traces, rows, strict=True):
            specs.append(job.tuning.specification(row.fit.noise))
            self._each.append(job.judged(trace, row.fit, assess(row.fit, specs[-1]))[1])
        found = self._together(specs)
        self._doubt = found.doubt
        return found

    def _together(self, specs: Sequence[Specification]) -> FitAnswer:
        each = self._each
        doubts = [f"for {n} {a.doubt}" for n, a in zip(self._names, each, strict=True) if a.doubt]
        found = FitAnswer(
            None,
            spread=max(a.spread for a in each),
            doubt=doubts[0] if doubts else _UNCERTAIN,
            sure_of_sign=all(a.sure_of_sign for a in each),
            faulty=any(a.faulty for a in each),
            final=any(a.final for a in each),
            pair=self._pair,
        )
        if doubts:
            return found
        if wrong := _wrong_pairing(self._names, self._pair, self._likely):
            return replace(found, doubt=wrong, final=True)
        try:
            designer = PairDesigner(
                self._pair, [replace(s, ms=Specification.ms) for s in specs], self._likely
            )
            best = designer.best()
        except DesignError:
            return found
        robust = designer.robust(best)
        cost = designer.load_iae(robust) / designer.load_iae(best)
        trusted = designer.holds_on_likely(robust) and cost < _MAX_BACK_OFF
        return replace(found, cost=cost, doubt=None) if trusted else found

    def design(self) -> None:
        """Once, whichever job comes first. Both get the same refusal."""
        with self._once:
            if not self._designed:
                self._designed = True
                try:
                    self._design()
                except (Aborted, Invalid) as error:
                    self._refusal = error
        if self._refusal:
            raise self._refusal

    def _design(self) -> None:
        jobs, names = self._jobs, self._names
        for k, row in enumerate(self.rows):
            jobs[k].tuning.learn(row.fit)
            jobs[k].tuning.parts["pair"] = _part(k, names, self._pair, self._likely)
        if self._doubt:
            raise Aborted(f"No settings for {' and '.join(names)}, because {self._doubt}")
        for k, job in enumerate(jobs):
            job.learn(self._traces[k], self.rows[k].fit, self._each[k])
        design_pair([job.tuning for job in jobs], names, self._pair, self._likely)
        for k, job in enumerate(jobs):
            job.remark(self._traces[k], self.rows[k].fit, self._each[k])


class PairedJob(MemberJob):
    study: PairStudy
    index = 0

    def assess(self, question: FitQuestion) -> FitAnswer:
        return self.study.assess(question.since)

    def design(self, measurement: Measurement) -> None:
        self.study.design()

    def conclude(self, measurement: Measurement) -> NewSettings | None:
        settings = super().conclude(measurement)
        return settings and replace(settings, cross=self.study.rows[self.index].paths.cross)

    def evidence(self) -> FitFile | None:
        found = super().evidence()
        if not (found and self.study.rows):
            return found
        likely = self.study.rows[self.index].likely
        parts = [(PlantPart.of(own), cross and PlantPart.of(cross)) for own, cross in likely]
        return found.model_copy(update={"pair": parts})


def join(first: PairedJob, second: PairedJob) -> None:
    first.study = second.study = PairStudy((first, second))
    second.index = 1
