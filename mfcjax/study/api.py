"""Studies from Python. Each call builds the tables of a study file, so both say the same and fail alike."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Never, TypeAlias

import xarray as xr

from mfcjax.base.errors import InputError
from mfcjax.batch.cluster import Cluster
from mfcjax.reports import notebook
from mfcjax.results.results import FILE_NAME, Results
from mfcjax.scenario import Scenario
from mfcjax.study import output_files
from mfcjax.study.fit import Fit
from mfcjax.study.job import Job
from mfcjax.study.output_folder import Folder
from mfcjax.study.progress import Monitor
from mfcjax.study.schema import FitTable, Tables, TuneTable
from mfcjax.study.source import Source
from mfcjax.study.study import Study
from mfcjax.study.subject import Subject
from mfcjax.study.sweep import Sweep
from mfcjax.study.tuning import Tuning

_MOST_IN_MEMORY = 20_000_000
_MOST_LOADED = 100_000  # more stored runs are read as they are used

Section: TypeAlias = Mapping[str, Any]
"""The keys and values of a table of a study file."""

Fitted: TypeAlias = str | os.PathLike[str] | xr.Dataset


def read_study(source: Source) -> Study:
    """Check a study. Its tables say which kind it is."""
    tables = Tables.read(source.tables)
    subject = Subject.of(source, tables)
    if tables.fit:
        return Fit.read(source, tables, subject, tables.fit)
    if tables.tune:
        return Tuning.read(source, tables, subject, tables.tune)
    return Sweep.read(source, tables, subject)


def run(
    study: str | os.PathLike[str] | Mapping[str, Any], *, out: str | os.PathLike[str] | None = None, client: Any = None
) -> xr.Dataset:
    """Run a study file, or a dict with a study file's tables. There `scenario` may also be a `Scenario`.

    With `out`, results stream to that folder and get figures and a report, as with `mfcjax run`. With a
    dask.distributed `client`, the runs go to its cluster, those of tuning and of the analyses too.
    """
    source = Source.read(Path(study)) if isinstance(study, str | os.PathLike) else Source(study)
    checked, monitor = read_study(source), Monitor(talkative=False)
    if out is not None:
        with Folder.locked(Path(out), monitor) as folder:
            output_files.write(checked, folder, client, monitor)
            return load(out, lazy=checked.size > _MOST_LOADED)
    if checked.size > _MOST_IN_MEMORY:
        raise InputError(f"{checked.size:,} runs are too many to hold in memory. Pass out=FOLDER to store them.")
    job = Job(monitor, Cluster(client, monitor.note, False) if client else None)
    return notebook.displayable(checked.run(job).data)


def _run_arguments(arguments: dict[str, Any]) -> xr.Dataset:
    """Run the study that a function's arguments describe. One that is `None` is left out, as from a file."""
    misspelt = arguments["misspelt"]  # passed on, since the study's own check offers the nearest right key
    if twice := misspelt.keys() & arguments.keys():
        raise InputError(f"{min(twice)} is given by this function's other arguments. Remove it.")
    given = arguments | misspelt
    tables = {key: value for key, value in given.items() if key not in ("misspelt", "out", "client")}
    return run(
        {key: value for key, value in tables.items() if value is not None}, out=given["out"], client=given["client"]
    )


def sweep(
    scenario: Scenario | str,
    axes: Section,
    *,
    set: Section | None = None,
    sample: Section | None = None,
    samples: int | None = None,
    seed: int | None = None,
    sampler: Literal["sobol", "random"] | None = None,
    metrics: Sequence[str] | None = None,
    limits: Section | None = None,
    choices: Sequence[str] | None = None,
    tune: Section | None = None,
    sensitivity: Section | None = None,
    worst_case: Section | None = None,
    guarantee: Section | None = None,
    peaking: Section | None = None,
    fitted: Fitted | None = None,
    draws: Any = None,
    reference: Section | None = None,
    logged: Section | None = None,
    road: Section | None = None,
    solver: Section | None = None,
    plot: Section | None = None,
    title: str | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    **misspelt: Never,
) -> xr.Dataset:
    """Simulate every combination of the `axes`. The keywords are the keys and tables of a study file.

    Args:
        scenario: A `Scenario`, the name of a built-in one, "cycle", or "my_plant.py:function".
        axes: For `controller` or any parameter, a list or a range such as `{"log": [0.02, 0.25], "n": 16}`.
        set: Values that hold for every run, such as `{"epsilon": 0.05}`.
        sample, samples, seed, sampler, sensitivity, worst_case: Draws at each grid point; see `monte_carlo`.
        metrics: The metrics to compute. By default the scenario's own.
        limits: For each metric an upper limit, or `{"min": x, "max": y}`. The findings count what breaks them.
        choices: The axes that you choose. By default the controller's parameters; the others are conditions.
        tune: The arguments of `tune` as a table, to tune a design at each grid point.
        guarantee: Asks for the theorem's bounds: `precision`, `delta`, `lipschitz`, `r_d`, `region`.
        peaking: Asks up to which ε MFC's peak input is the lower: `initial`, `epsilon`.
        fitted: A fit's folder or results. Plant and model take its values; with `sample`, even an empty one, the
            plant's are drawn jointly from it.
        draws: A DataFrame, a dict or a file with a column for each parameter, whose rows are drawn.
        reference, road: A reference from a file or from knots, and the friction of the scenario "cycle".
        logged: For a `Logged` field of the plant, its samples from a file or from knots: `{"room": {"file": …}}`.
        solver: The solver's settings, such as `{"tolerance": 1e-5}`.
        plot: What the figures show.
        title: The report's title.
        out: A folder in which to store the results, with figures and a report.
        client: A dask.distributed client, whose cluster then does the runs.

    Returns:
        `status` and each metric, over the axes. A run that is not `ok` has NaN metrics.
    """
    arguments = dict(locals())
    arguments["sweep"] = arguments.pop("axes")
    return _run_arguments(arguments)


def monte_carlo(
    scenario: Scenario | str,
    sample: Section | None = None,
    *,
    set: Section | None = None,
    sweep: Section | None = None,
    samples: int | None = None,
    seed: int | None = None,
    sampler: Literal["sobol", "random"] | None = None,
    metrics: Sequence[str] | None = None,
    limits: Section | None = None,
    choices: Sequence[str] | None = None,
    tune: Section | None = None,
    sensitivity: Section | None = None,
    worst_case: Section | None = None,
    guarantee: Section | None = None,
    peaking: Section | None = None,
    fitted: Fitted | None = None,
    draws: Any = None,
    reference: Section | None = None,
    logged: Section | None = None,
    road: Section | None = None,
    solver: Section | None = None,
    plot: Section | None = None,
    title: str | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    **misspelt: Never,
) -> xr.Dataset:
    """Simulate draws from the distributions in `sample`. The keywords that are not listed are those of `sweep`.

    Args:
        sample: For each parameter a distribution, such as `{"uniform": [0.5, 1]}`. The others are `log_uniform`,
            `normal`, `truncated_normal`, `log_normal` and `choice`.
        sweep: Axes, as for `sweep`. Every grid point meets the same draws.
        samples: The number of draws, by default 1,024.
        seed: Decides the draws and the sensor noise. By default 0.
        sampler: Scrambled Sobol points, the default, or independent random ones.
        limits: The limits whose probability of being broken is wanted.
        sensitivity: `{}` asks for Sobol indices.
        worst_case: Asks for a search for the worst value of a `metric`, within a `box` if one is given.

    Returns:
        `status` and each metric, over the axes and `sample`. `findings` gives the probabilities and quantiles.
    """
    if sample is None and fitted is None and draws is None:
        raise InputError("A Monte Carlo study needs something to draw. Give sample, fitted or draws.")
    return _run_arguments(dict(locals()) | {"sample": {} if sample is None else sample})


def tune(
    scenario: Scenario | str,
    objective: str,
    bounds: Mapping[str, Sequence[float]],
    *,
    maximise: bool | None = None,
    across: Sequence[str] | None = None,
    starts: int | Sequence[Mapping[str, float]] | None = None,
    iterations: int | None = None,
    statistic: Literal["mean", "cvar"] | None = None,
    tail: float | None = None,
    probability: float | None = None,
    set: Section | None = None,
    sweep: Section | None = None,
    sample: Section | None = None,
    samples: int | None = None,
    seed: int | None = None,
    sampler: Literal["sobol", "random"] | None = None,
    metrics: Sequence[str] | None = None,
    limits: Section | None = None,
    choices: Sequence[str] | None = None,
    fitted: Fitted | None = None,
    draws: Any = None,
    reference: Section | None = None,
    logged: Section | None = None,
    road: Section | None = None,
    solver: Section | None = None,
    plot: Section | None = None,
    title: str | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    **misspelt: Never,
) -> xr.Dataset:
    """Find the parameters that minimise a metric. The keywords that are not listed are those of `monte_carlo`.

    Args:
        objective: The metric to minimise.
        bounds: `[low, high]` for each parameter to tune.
        maximise: Whether to maximise the objective instead.
        across: Axes of `sweep` whose points share one design. It is tuned for its worst over them.
        starts: The number of searches, by default 8, or the designs from which they start.
        iterations: The most designs that a search tries, by default 400.
        statistic: With `sample`, what is minimised: the mean, the default, or that over the worst `tail`.
        tail: That share of the draws, by default 0.1.
        probability: With `sample`, how likely all limits must be kept. By default 0.95.
        sweep: Axes. A design is tuned at each grid point, unless `across` names the axis.
        limits: What a design must keep. A list or a range of limits gives a Pareto front.

    Returns:
        The tuned parameters and their metrics, over the axes. Check `feasible` and `converged`.
    """
    arguments = dict(locals())
    own = {key: arguments.pop(key) for key in TuneTable.model_fields}
    return _run_arguments(arguments | {"tune": own})


def _as_tables(log: Any) -> Any:
    """A DataFrame as its columns, and a path as text."""
    if isinstance(log, list | tuple):
        return [_as_tables(one) for one in log]
    if not hasattr(log, "items"):
        return log
    return {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in log.items()}


def fit(
    scenario: Scenario | str,
    log: Section | Sequence[Section],
    bounds: Mapping[str, Sequence[float]],
    *,
    validation: Section | Sequence[Section] | None = None,
    window_length: float | None = None,
    between_samples: Literal["held", "linear"] | None = None,
    starts: int | None = None,
    iterations: int | None = None,
    set: Section | None = None,
    seed: int | None = None,
    solver: Section | None = None,
    plot: Section | None = None,
    title: str | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    **misspelt: Never,
) -> xr.Dataset:
    """Fit the scenario's plant to recorded inputs and outputs. The keywords that are not listed are those of `sweep`.

    Args:
        log: `{"t": …, "u": …, "y": …}` with arrays, in which a NaN in y is a gap; or `{"file": …, "input": …,
            "output": …}` with the reader's other keys; or a list of such. With several inputs and outputs, those
            keys hold dicts by their names. `"logged"` has an array or a column for each `Logged` field of the plant.
        bounds: `[low, high]` for each of `plant.*`, `initial.*`, `actuator.*` and `bias.y` that is to be fitted.
            A bare name gives its bounds to each channel, and each is fitted on its own.
        validation: Logs that the model is judged on, and not fitted to.
        window_length: In seconds, for a plant that integrates or is unstable. Each window has its own initial state.
        between_samples: Whether the input is held, the default, or goes straight to the next sample.
        starts: The number of searches, by default 16.
        iterations: The most steps of a search, by default 200.
        set: Values of the rig that are known.

    Returns:
        `value`, `low` and `high` over `parameter`, and `measured` and `simulated`, with the output's name in front if
        there are several. `findings(results)["fit"]` has the first three by name. Any study takes the results as
        `fitted`.
    """
    arguments = dict(locals()) | {"log": _as_tables(log), "validation": _as_tables(validation)}
    own = {key: arguments.pop(key) for key in FitTable.model_fields}
    return _run_arguments(arguments | {"fit": own})


def load(path: str | os.PathLike[str], group: str | None = None, *, lazy: bool = False) -> xr.Dataset:
    """Open stored results, given their folder or their `results.nc`.

    `group` opens one of the further tables, which `attrs["groups"]` lists. With `lazy`, values are read as
    they are used, and the file stays open: that is for results larger than memory.
    """
    results = Results.open(path)
    data = results.data
    if group is not None:
        with results.data:
            data = results.open_group(group)
    if not lazy:
        with data:
            data.load()
    if group is None and notebook.is_running():
        notebook.displayable(data, results.groups)
    return data


def report(folder: str | os.PathLike[str]) -> None:
    """Write the figures, the table and the report again from stored results, without simulating."""
    redraw(folder, Monitor(talkative=False))


def redraw(folder: str | os.PathLike[str], monitor: Monitor) -> None:
    Results.open(folder).data.close()
    path = Path(folder)
    if path.is_file() and path.name != FILE_NAME:
        raise InputError(f"A report is made in a folder that holds results.nc. Move {path} to one, under that name.")
    with Folder.locked(path if path.is_dir() else path.parent, monitor) as locked:
        output_files.write_report(locked, monitor)
