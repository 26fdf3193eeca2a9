"""A survey's result, and the plots that its folder keeps for the report."""

from pydantic import TypeAdapter, ValidationError

from relaytune.errors import Invalid
from relaytune.store.result import ModelPart, Part, Result, RobustnessPart, SettingsPart
from relaytune.store.run_folder import RunFolder

SURVEY_PLOTS = "plots.json"
Curve = list[float | None]


class StretchPart(Part):
    """In seconds from the start of the loop's record."""

    start: float
    end: float
    message: str = ""  # why it gave no model
    model: ModelPart | None = None


class SurveyedLoop(Part):
    name: str
    verdict: str
    oscillating: bool
    period: float | None
    stiction: bool | None
    advice: str
    evidence: list[str]
    kind: str | None
    files: list[str]
    tags: dict[str, str]  # by role
    sample_time: float
    duration: float
    manual: float  # these three are shares of the time
    saturated: float
    frozen: float
    compression: float
    amplitude: float | None
    stiction_size: float | None
    decay_time: float | None
    travel: float | None  # these two are of the output, in an hour
    reversals: float | None
    source: str | None
    stretches: list[StretchPart]
    model: ModelPart | None = None
    settings: SettingsPart | None = None
    robustness: RobustnessPart | None = None


class SharedPart(Part):
    period: float
    loops: list[str]
    source: str | None


class FilePart(Part):
    file: str
    time_unit: str
    unused: list[str]  # tags that belong to no loop


class SurveyResult(Result):
    """Its loops are ranked, worst first."""

    loops: list[SurveyedLoop]
    groups: list[SharedPart]
    files: list[FilePart]


class Plots(Part):
    """Of one loop. Each is a pair of x and y."""

    trend: dict[str, tuple[Curve, Curve]]
    spectrum: tuple[Curve, Curve]
    against: tuple[Curve, Curve]


class SurveyFolder(RunFolder):
    def result(self) -> Result:
        raise Invalid(f"{self.path}: holds a survey. Give the folder of a `tune` or a `fit`.")

    def placed_result(self) -> SurveyResult:
        return self._result(SurveyResult).but(folder=str(self.path))

    def save(self, result: SurveyResult, plots: list[Plots]) -> None:
        self.save_text(SURVEY_PLOTS, TypeAdapter(list[Plots]).dump_json(plots).decode())
        self.save_result(result)

    def survey(self) -> tuple[SurveyResult, list[Plots]]:
        result = self.placed_result()
        try:
            plots = TypeAdapter(list[Plots]).validate_json((self.path / SURVEY_PLOTS).read_bytes())
        except ValidationError:
            plots = []
        if len(plots) != len(result.loops):
            raise Invalid(f"{self.path / SURVEY_PLOTS}: is damaged. Run the survey again.")
        return result, plots
