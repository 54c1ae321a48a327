"""`evaluate` and `calibrate`."""

from pathlib import Path

import numpy as np
import pytest

import lshstore


@pytest.fixture
def cloud(run, small, rng):
    """Builds c.lsh of points with no structure, on which a low recall does miss some. Returns points and queries."""
    points, queries = rng.normal(size=(3000, 32)).astype(np.float32), rng.normal(size=(40, 32)).astype(np.float32)
    with lshstore.create("c.lsh", "euclidean", seed=0, sync=False) as index:
        index.insert_many(points, payloads=[{"odd": row % 2} for row in range(len(points))])
    np.save("queries.npy", queries)
    return points, queries


@pytest.mark.parametrize("where", ["", """--where '{"odd": 1}'"""])
def test_evaluate_scores_the_answers_that_query_gives(cloud, rows, where):
    points, queries = cloud
    allowed = np.arange(1, len(points), 2) if where else np.arange(len(points))
    true = allowed[np.linalg.norm(queries[:, None] - points[allowed], axis=2).argsort(axis=1)[:, :5]]
    with lshstore.open("c.lsh") as index:
        answers = [index.query(query, 5, recall=0.3, where={"odd": 1} if where else None).ids for query in queries]
    shares = [np.isin(ids, right).mean() for ids, right in zip(answers, true, strict=True)]

    [found] = rows(f"evaluate c.lsh queries.npy -k 5 --recall 0.3 {where}")
    assert found["recall"] == pytest.approx(np.mean(shares))
    assert found["standard_error"] == pytest.approx(np.std(shares, ddof=1) / len(shares) ** 0.5)
    assert found["seconds"] > 0
    assert where or found["recall"] < 1


def test_evaluate_says_when_nothing_matches(points, run):
    assert "no points to find" in run("""evaluate a.lsh queries.npy --where '{"year": 1}'""").stderr
    assert "no points to find" not in run("evaluate a.lsh queries.npy").stderr


def test_calibrate_raises_the_recall_until_it_is_forgotten(cloud, run, rows, rng):
    drawn = rng.normal(size=(1000, 32)).astype(np.float32)
    with lshstore.open("c.lsh") as index:
        shortfall = index.query_arrays(drawn)[0].sum(axis=1) - index.query_arrays(drawn, exact=True)[0].sum(axis=1)
    np.save("hard.npy", drawn[shortfall.argsort()[-60:]])

    def recall():
        return rows("evaluate c.lsh hard.npy")[0]["recall"]

    before = recall()
    assert before < 0.87 and "lshstore calibrate" in run("evaluate c.lsh hard.npy").stderr
    assert "60 queries" in run("calibrate c.lsh hard.npy").stderr
    assert recall() >= 0.89
    run("calibrate c.lsh --forget")
    assert recall() == before


def test_calibrate_says_that_a_random_family_needs_none(points, run):
    assert "needs no calibration" in run("calibrate a.lsh queries.npy").stderr


@pytest.mark.parametrize("command", ["evaluate", "calibrate"])
def test_a_bad_query_is_named_by_its_line_and_an_empty_file_is_refused(run, error, command):
    run("build a.lsh - --metric cosine", stdin="1 0\n0 1\n")
    Path("q.txt").write_text("1 1\n\n0 0\n")
    assert "line 3" in error(f"{command} a.lsh q.txt")
    Path("q.txt").write_text("")
    assert "holds no queries" in error(f"{command} a.lsh q.txt")


@pytest.mark.parametrize("arguments", ["", "queries.npy --forget"])
def test_calibrate_needs_a_file_or_forget(points, run, arguments):
    assert "either" in run(f"calibrate a.lsh {arguments}", code=2).stderr
