import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor import measure_concentration
from obligor.lib.concentration.loans import names_of
from obligor.lib.concentration.neural.features import order_free
from obligor.lib.concentration.neural.network import read_network, shipped_network
from obligor.lib.concentration.neural.sampler import paper_book
from obligor.lib.concentration.neural.training import evaluate, fit, label
from obligor.lib.concentration.transitions import sovereign_matrix
from obligor.lib.credit.matrices import TransitionMatrix
from obligor.lib.errors import InputError
from obligor.schemas.settings.concentration import LossModel, TrainingSettings

MODELS = pytest.mark.parametrize("model", ["actuarial", "mtm"])
RATINGS = ["BB", "B+", "BBB-", "CCC", "B", "BB-"] * 3


def train(settings):
    return fit(label(settings), label(settings, test=True), settings)


def test_the_sampler_has_the_papers_laws():
    rng = np.random.default_rng(0)
    books = [paper_book(rng) for _ in range(600)]
    pd = np.concatenate([book.pd for book in books])
    assert (min(len(book.pd) for book in books), max(len(book.pd) for book in books)) == (10, 100)
    assert {tuple(set(book.lgd)) for book in books} == {(0.45,), (0.1,)}
    shares = [np.isclose(pd, value).mean() for value in (0.0001, 0.0238, 0.5147)]
    assert shares == pytest.approx([0.02297, 0.19922, 0.22834], abs=0.007)


@given(st.permutations(range(12)), st.sampled_from(["actuarial", "mtm"]))
def test_features_do_not_depend_on_the_order_of_names(order, model):
    names = names_of(paper_book(np.random.default_rng(2), 12), sovereign_matrix(), LossModel(model=model))
    first, second = order_free(names, 0.999), order_free(names.take(np.array(order)), 0.999)
    assert (second.unit, *second.values) == pytest.approx((first.unit, *first.values))


@MODELS
def test_the_shipped_network_is_accurate_on_fresh_books_and_has_the_default_settings(model):
    network = shipped_network(model)
    assert network.settings == TrainingSettings(model=model)
    fresh = label(TrainingSettings(model=model, test_portfolios=60, seed=77), test=True)
    assert evaluate(network, fresh)["neural"]["mean"] < 0.002


@MODELS
def test_the_shipped_network_carries_over_to_real_books(banks, model):
    misses = []
    for row, portfolio in banks:
        result = measure_concentration(portfolio, model=model, lgd=row["elgd"], methods="neural", what_if=0)
        misses.append(abs(result.neural - result.exact.var))
        assert not any("not trained" in warning for warning in result.warnings)
    assert np.mean(misses) < 0.004


@pytest.mark.parametrize(
    ("settings", "size", "cause"),
    [
        ({"level": 0.99}, 18, "level is 0.99, not 0.999"),
        ({"factor_precision": 1.0}, 18, "factor_precision is 1.0"),
        ({"lgd": 1.0}, 18, "LGD reaches 1"),
        ({"model": "mtm", "maturity": 30}, 18, "maturity reaches 30"),
        ({"model": "mtm", "rate": 0.1}, 18, "rate is 0.1"),
        ({}, 2, "number of borrowers reaches 2"),
    ],
)
def test_a_book_or_setting_outside_the_training_is_named(book, settings, size, cause):
    loans = book(range(1, size + 1), rating=RATINGS[:size])
    assert cause in " ".join(measure_concentration(loans, methods="neural", what_if=0, **settings).warnings)


def test_another_matrix_is_outside_the_training(book):
    matrix = TransitionMatrix(("A", "B"), np.array([[0.9, 0.09, 0.01], [0.1, 0.8, 0.1]]))
    result = measure_concentration(
        book([1] * 10, rating=["A", "B"] * 5), matrix, model="mtm", methods="neural"
    )
    assert "not the built-in one" in " ".join(result.warnings)


@pytest.mark.slow
def test_training_learns_and_its_weights_serve_the_analysis(book, tmp_path):
    training = train(TrainingSettings(portfolios=400, test_portfolios=30, epochs=40, sampler="paper"))
    assert training.errors["neural"]["mean"] < training.errors["first_order"]["mean"] / 5
    training.network.save(tmp_path / "own.npz")
    inputs = np.random.default_rng(0).normal(size=(5, len(training.network.weights[0])))
    assert read_network(tmp_path / "own.npz").output(inputs) == pytest.approx(
        training.network.output(inputs), rel=1e-4
    )

    loans = book(range(1, 19), rating=RATINGS)
    own = measure_concentration(loans, network=tmp_path / "own.npz", what_if=0)
    assert own.neural == pytest.approx(own.exact.var, rel=0.3)
    assert own.neural != measure_concentration(loans, methods="neural", what_if=0).neural
    with pytest.raises(InputError, match="trained for the actuarial model"):
        measure_concentration(loans, network=tmp_path / "own.npz", model="mtm")


@pytest.mark.parametrize(("model", "inputs"), [("actuarial", 401), ("mtm", 601)])
def test_the_padded_network_has_the_papers_shape(book, tmp_path, model, inputs):
    settings = TrainingSettings(
        model=model, architecture="padded", portfolios=50, test_portfolios=10, epochs=4
    )
    network = train(settings).network
    assert [layer.shape for layer in network.weights] == [(inputs, 512), *[(512, 512)] * 4, (512, 1)]
    network.save(tmp_path / "padded.npz")
    options = {"model": model, "network": tmp_path / "padded.npz", "what_if": 0}
    assert np.isfinite(measure_concentration(book([1] * 18, rating=RATINGS), **options).neural)
    with pytest.raises(InputError, match="at most 100 borrowers"):
        measure_concentration(book([1] * 108, rating=RATINGS * 6), **options)


def test_labels_do_not_depend_on_the_executor():
    settings = TrainingSettings(portfolios=110, sampler="paper")
    with ThreadPoolExecutor(2) as executor:
        assert np.array_equal(label(settings, executor).exact, label(settings).exact)


@pytest.mark.parametrize("damage", ["text", "other arrays", "objects", "format", "shape", "bytes"])
def test_a_file_that_is_no_network_is_refused(tmp_path, damage):
    path = tmp_path / "network.npz"
    shipped_network("actuarial").save(path)
    arrays = dict(np.load(path))
    older = json.dumps(json.loads(str(arrays["about"])) | {"format": 0})
    changes = {
        "objects": {"bias_0": np.array([{}])},
        "format": {"about": older},
        "shape": {"bias_1": np.ones(3)},
    }
    np.savez(path, **(arrays | changes[damage] if damage in changes else {"x": np.ones(3)}))
    if damage == "text":
        path.write_text("obligor,ead\n")
    if damage == "bytes":
        shipped_network("actuarial").save(path)
        path.write_bytes(path.read_bytes()[:70] + b"\xff" * 40 + path.read_bytes()[110:])
    with pytest.raises(InputError, match="not a usable network"):
        read_network(path)


@pytest.mark.slow
def test_the_train_command_writes_weights_and_logs_them(cli, prefect_server, tmp_path):
    from mlflow import MlflowClient

    small = "--portfolios 60 --test-portfolios 10 --epochs 8 --sampler paper --level 0.99 --workers 1"
    answer = cli("train", *small.split(), "--out", "nets/own.npz", "--json").json
    assert read_network(tmp_path / "nets" / "own.npz").settings.level == 0.99
    client = MlflowClient(f"sqlite:///{tmp_path}/mlruns/mlflow.db")
    run = client.get_run(answer["run_id"])
    assert (run.info.status, run.data.params["portfolios"]) == ("FINISHED", "60")
    assert run.data.metrics["error.neural.mean"] == answer["error"]["neural"]["mean"]
    assert len(client.get_metric_history(answer["run_id"], "training_loss")) >= 7
    assert [artifact.path for artifact in client.list_artifacts(answer["run_id"])] == ["own.npz"]


def test_the_train_command_checks_its_flags_before_any_work(cli):
    assert "portfolios" in cli("train", "--portfolios", 3, expect=2).err
    assert ".npz" in cli("train", "--out", "weights", expect=2).err
