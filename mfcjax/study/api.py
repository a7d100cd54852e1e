"""Studies from Python. Each call builds the tables of a study file, so both say the same and fail alike."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Never, TypeAlias

import xarray as xr

from mfcjax.base.errors import InputError
from mfcjax.batch.storing import store
from mfcjax.reports import notebook
from mfcjax.scenario import Scenario
from mfcjax.study import identity
from mfcjax.study.carry_out import Computation
from mfcjax.study.output_files import write_replays, write_report
from mfcjax.study.output_folder import Folder
from mfcjax.study.plan import Plan
from mfcjax.study.progress import Monitor
from mfcjax.study.report_process import stored_groups
from mfcjax.study.schema import Fit, Tune
from mfcjax.study.study_file import Source
from mfcjax.study.summary_records import findings

_MOST_IN_MEMORY = 20_000_000

Table: TypeAlias = Mapping[str, Any]
"""A table of a study file."""

Fitted: TypeAlias = str | os.PathLike[str] | xr.Dataset


def _check_room(plan: Plan, folder: Folder, fingerprint: str) -> None:
    experiment, kept = plan.experiment, folder.checkpoints(fingerprint).folder
    drawn = experiment.samples * len(experiment.draws.distributions) if experiment.draws else 0
    needed = 0 if plan.task else experiment.runs * (27 + 16 * len(experiment.metrics)) + 8 * drawn
    needed += 2_000_000 - sum(file.stat().st_size for file in kept.glob("*.npz") if kept)  # pyright: ignore
    folder.check_room(needed)


def _store_results(plan: Plan, folder: Folder, client: Any, monitor: Monitor) -> dict[str, Any]:
    """Unless the folder holds them already. Gives their findings."""
    fingerprint = identity.fingerprint(plan)
    if folder.holds(fingerprint=fingerprint):
        monitor.say(f"{folder.path} holds this study's results already. Drawing them again.")
        if not folder.holds(**identity.labels(plan)):
            folder.relabel(identity.labels(plan))
        with store.load(folder.path, lazy=True) as stored:
            summary = findings(stored)
        monitor.warn(*summary["warnings"])
    else:
        _check_room(plan, folder, fingerprint)
        folder.clear()
        with folder.writing("results.nc", durable=True) as path:
            computation = Computation(plan, monitor, client, path, folder.checkpoints(fingerprint))
            summary = findings(computation.run(fingerprint=fingerprint))
    folder.drop_checkpoints(fingerprint)
    return summary


def write(plan: Plan, folder: Folder, client: Any, monitor: Monitor) -> dict[str, Any]:
    """All of a study's files. Gives its findings."""
    summary = _store_results(plan, folder, client, monitor)
    write_report(folder, monitor.conclude)
    write_replays(folder, plan, summary)
    return summary


def run(
    study: str | os.PathLike[str] | Mapping[str, Any], *, out: str | os.PathLike[str] | None = None, client: Any = None
) -> xr.Dataset:
    """Run a study file, or a dict with a study file's tables. There `scenario` may also be a `Scenario`.

    With `out`, results stream to that folder and get figures and a report, as with `mfcjax run`. With a
    dask.distributed `client`, the runs go to its cluster, those of tuning and of the analyses too.
    """
    source = Source.read(Path(study)) if isinstance(study, str | os.PathLike) else Source(study)
    plan, monitor = Plan(source), Monitor(talkative=False)
    if out is not None:
        with Folder.locked(Path(out), monitor) as folder:
            write(plan, folder, client, monitor)
            return load(out, lazy=plan.experiment.runs > 100_000)
    if plan.experiment.runs > _MOST_IN_MEMORY and not plan.task:
        raise InputError(
            f"{plan.experiment.runs:,} runs are too many to hold in memory. Pass out=FOLDER to store them."
        )
    return notebook.displayable(Computation(plan, monitor, client).run())


def _run_arguments(arguments: dict[str, Any]) -> xr.Dataset:
    """Run the study that a function's arguments describe. One that is `None` is left out, as from a file."""
    misspelt = arguments["misspelt"]  # passed on, since the study's own check offers the nearest right key
    for key in misspelt.keys() & arguments.keys():
        raise InputError(f"{key} is given by this function's other arguments. Remove it.")
    given = arguments | misspelt
    tables = {key: value for key, value in given.items() if key not in ("misspelt", "out", "client")}
    return run(
        {key: value for key, value in tables.items() if value is not None}, out=given["out"], client=given["client"]
    )


def sweep(
    scenario: Scenario | str,
    axes: Table,
    *,
    set: Table | None = None,
    sample: Table | None = None,
    samples: int | None = None,
    seed: int | None = None,
    sampler: Literal["sobol", "random"] | None = None,
    metrics: Sequence[str] | None = None,
    limits: Table | None = None,
    choices: Sequence[str] | None = None,
    tune: Table | None = None,
    sensitivity: Table | None = None,
    worst_case: Table | None = None,
    guarantee: Table | None = None,
    peaking: Table | None = None,
    fitted: Fitted | None = None,
    draws: Any = None,
    reference: Table | None = None,
    road: Table | None = None,
    solver: Table | None = None,
    plot: Table | None = None,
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
    sample: Table | None = None,
    *,
    set: Table | None = None,
    sweep: Table | None = None,
    samples: int | None = None,
    seed: int | None = None,
    sampler: Literal["sobol", "random"] | None = None,
    metrics: Sequence[str] | None = None,
    limits: Table | None = None,
    choices: Sequence[str] | None = None,
    tune: Table | None = None,
    sensitivity: Table | None = None,
    worst_case: Table | None = None,
    guarantee: Table | None = None,
    peaking: Table | None = None,
    fitted: Fitted | None = None,
    draws: Any = None,
    reference: Table | None = None,
    road: Table | None = None,
    solver: Table | None = None,
    plot: Table | None = None,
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
    starts: int | Sequence[Mapping[str, float]] | None = None,
    iterations: int | None = None,
    statistic: Literal["mean", "cvar"] | None = None,
    tail: float | None = None,
    probability: float | None = None,
    set: Table | None = None,
    sweep: Table | None = None,
    sample: Table | None = None,
    samples: int | None = None,
    seed: int | None = None,
    sampler: Literal["sobol", "random"] | None = None,
    metrics: Sequence[str] | None = None,
    limits: Table | None = None,
    choices: Sequence[str] | None = None,
    fitted: Fitted | None = None,
    draws: Any = None,
    reference: Table | None = None,
    road: Table | None = None,
    solver: Table | None = None,
    plot: Table | None = None,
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
        starts: The number of searches, by default 8, or the designs from which they start.
        iterations: The most steps of a search, by default 400.
        statistic: With `sample`, what is minimised: the mean, the default, or that over the worst `tail`.
        tail: That share of the draws, by default 0.1.
        probability: With `sample`, how likely all limits must be kept. By default 0.95.
        sweep: Axes. A design is tuned at each grid point.
        limits: What a design must keep. A list or a range of limits gives a Pareto front.

    Returns:
        The tuned parameters and their metrics, over the axes. Check `feasible` and `converged`.
    """
    arguments = dict(locals())
    own = {key: arguments.pop(key) for key in Tune.model_fields}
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
    log: Table | Sequence[Table],
    bounds: Mapping[str, Sequence[float]],
    *,
    validation: Table | Sequence[Table] | None = None,
    window_length: float | None = None,
    between_samples: Literal["held", "linear"] | None = None,
    starts: int | None = None,
    iterations: int | None = None,
    set: Table | None = None,
    seed: int | None = None,
    solver: Table | None = None,
    plot: Table | None = None,
    title: str | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    **misspelt: Never,
) -> xr.Dataset:
    """Fit the scenario's plant to a recorded input and output. The keywords that are not listed are those of `sweep`.

    Args:
        log: `{"t": …, "u": …, "y": …}` with arrays, in which a NaN in y is a gap; or `{"file": …, "input": …,
            "output": …}` with the reader's other keys; or a list of such.
        bounds: `[low, high]` for each of `plant.*`, `initial.*`, `actuator.*` and `bias.y` that is to be fitted.
        validation: Logs that the model is judged on, and not fitted to.
        window_length: In seconds, for a plant that integrates or is unstable. Each window has its own initial state.
        between_samples: Whether the input is held, the default, or goes straight to the next sample.
        starts: The number of searches, by default 16.
        iterations: The most steps of a search, by default 200.
        set: Values of the rig that are known.

    Returns:
        `value`, `low` and `high` over `parameter`, and `measured` and `simulated`. `findings(results)["fit"]` has
        the first three by name. Any study takes the results as `fitted`.
    """
    arguments = dict(locals()) | {"log": _as_tables(log), "validation": _as_tables(validation)}
    own = {key: arguments.pop(key) for key in Fit.model_fields}
    return _run_arguments(arguments | {"fit": own})


def load(path: str | os.PathLike[str], group: str | None = None, *, lazy: bool = False) -> xr.Dataset:
    """Open stored results, given their folder or their `results.nc`.

    `group` opens one of the further tables, which `attrs["groups"]` lists. With `lazy`, values are read as
    they are used, and the file stays open: that is for results larger than memory.
    """
    results = store.load(path, group, lazy=lazy)
    if group is None and notebook.is_running():
        notebook.displayable(results, stored_groups(results))
    return results


def report(folder: str | os.PathLike[str]) -> None:
    """Write the figures, the table and the report again from stored results, without simulating."""
    redraw(folder, Monitor(talkative=False))


def redraw(folder: str | os.PathLike[str], monitor: Monitor) -> None:
    store.load(folder, lazy=True).close()
    path = Path(folder)
    if path.is_file() and path.name != "results.nc":
        raise InputError(f"A report is made in a folder that holds results.nc. Move {path} to one, under that name.")
    with Folder.locked(path if path.is_dir() else path.parent, monitor) as locked:
        write_report(locked, monitor.conclude)
