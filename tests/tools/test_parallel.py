"""Parallel loops and their progress bars."""

import threading

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jointdisp as jdm
from jointdisp.likelihood import Likelihood
from jointdisp.tools import parallel, progress

from ..support import FORMULA, WITH_NOISE, fit, local_cluster, simulate


def blas_threads(_):
    return max(
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    )


@pytest.mark.slow
def test_results_depend_on_the_seed_alone_on_any_backend():
    distributed = pytest.importorskip("distributed")
    model = jdm.from_formula(WITH_NOISE, simulate("gamma", n=150), "gamma")
    result, threads = model.fit_regularized(), blas_threads(None)

    def work(n_jobs):
        assert parallel.parallel_map(blas_threads, [0, 1], n_jobs, "") == [1, 1]
        tuned = model.fit_regularized("lasso", criterion="cv", alphas=[0.05, 0.1], n_jobs=n_jobs)
        return pd.concat(
            [result.bootstrap(12, seed=3, n_jobs=n_jobs).params, tuned.path.table["criterion"]]
        )

    expected = work(1)
    pd.testing.assert_frame_equal(work(2), expected, check_exact=True)
    with (
        local_cluster(n_workers=1, threads_per_worker=2) as client,
        distributed.get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(work(None), expected, check_exact=True)
    assert stream.data and blas_threads(None) == threads
    assert not result.bootstrap(12, seed=4).params.equals(result.bootstrap(12, seed=3).params)


@pytest.mark.parametrize(
    ("interactive", "delay", "shown"), [(True, 0, True), (True, 60, False), (False, 0, False)]
)
def test_progress_bar_shows_for_long_interactive_runs(
    monkeypatch, capsys, interactive, delay, shown
):
    monkeypatch.setattr(progress, "_is_interactive", lambda: interactive)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_BAR", delay)
    fit(FORMULA, simulate("normal")).bootstrap(5, seed=0)
    assert ("Bootstrap" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(("interactive", "delay"), [(True, 0), (True, 60), (False, 0)])
def test_any_long_fit_shows_progress(monkeypatch, capsys, interactive, delay):
    monkeypatch.setattr(progress, "_is_interactive", lambda: interactive)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_BAR", delay)
    data = simulate("normal")
    joint = jdm.from_formula(WITH_NOISE, data)
    measured = jdm.MeasurementErrorModel.from_formula("y ~ x1", data, error_var={"x1": 0.01})
    for call in joint.fit, joint.fit_regularized, measured.fit, measured.fit_regularized:
        call()
        assert (": step " in capsys.readouterr().err) == (interactive and not delay)


@pytest.fixture(scope="module")
def tall():
    return jdm.from_formula(WITH_NOISE, simulate("gamma", n=100_000), "gamma")


def threads_at_work(call, monkeypatch):
    seen, block = set(), Likelihood.block

    def watched(self, *arguments):
        seen.add(threading.current_thread().name.startswith("ThreadPoolExecutor"))
        return block(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Likelihood, "block", watched)
        return call(), True in seen


def test_results_do_not_depend_on_the_number_of_threads(tall, monkeypatch):
    fits = []
    for limit in 1, 2, 3:
        with threadpool_limits(limit):
            result, threaded = threads_at_work(
                lambda: tall.fit_regularized(robust=True), monkeypatch
            )
        assert threaded == (limit > 1)
        fits.append(pd.concat([result.params, result.bse]))
    for other in fits[1:]:
        pd.testing.assert_series_equal(fits[0], other, check_exact=True)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_parallel_loop_starts_no_threads_of_its_own(tall, monkeypatch, n_jobs):
    def loop():
        return parallel.parallel_map(lambda _: tall.fit().llf, [0, 1], n_jobs, "")

    with threadpool_limits(2), joblib.parallel_config(backend="threading"):
        assert threads_at_work(loop, monkeypatch)[1] == (n_jobs == 1)


def test_progress_shows_within_one_long_step(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_interactive", lambda: True)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_UPDATES", 0.001)
    shown, show = threading.Event(), progress._Call._show
    monkeypatch.setattr(progress._Call, "_show", lambda call: (show(call), shown.set()))
    with parallel.numerics():
        assert shown.wait(60)
    assert "Working: step 0" in capsys.readouterr().err
