"""Each kernel of the adaptive family against plain NumPy."""

import numpy as np
import pytest

from lshstore.common.settings import checked
from lshstore.ivf import rabitq
from lshstore.ivf.kmeans import k_means, regroup
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.rotation import Rotation, fit, gap
from lshstore.metrics.lp import Euclidean
from lshstore.native.jit import kernel
from lshstore.native.memory import address, keep
from lshstore.native.record_types import local
from lshstore.native.simd import store
from lshstore.storage.tables.cells import in_blocks


def rotated(points, rng, format=2):
    metric = Euclidean(checked(metric="euclidean", dim=points.shape[1]))
    encoded = metric.encode(points)
    stored = fit(metric, encoded, rng)
    rotation = Rotation(metric, **stored, format=format)
    return rotation, rotation(encoded), stored["scale"]


@kernel
def scanned(rotation, query, centroid, blocks):
    """The estimates, their standard errors, and the certain bounds."""
    estimator, room = local(rabitq.Estimator), np.empty(rabitq.estimator_bytes(rotation), np.uint8)
    rabitq.start_estimator(estimator, rotation, address(query), address(room), False)
    rabitq.use_points_codes(estimator, 0, 0)
    distance = np.float64(gap(address(query), address(centroid), len(query), False))
    rabitq.quantize_query(estimator, address(centroid), distance)
    out = np.empty((3, len(blocks), 16), np.float32)
    for i in range(len(blocks)):
        estimates, errors = rabitq.estimates(estimator, address(blocks[i]))
        store(address(out[0, i]), estimates)
        store(address(out[1, i]), errors)
        store(address(out[2, i]), rabitq.lower_bounds(estimator, address(blocks[i])))
    keep(room)
    return out


@pytest.mark.parametrize("dim", [1, 64, 100, 384, 1500])
def test_the_rotation_keeps_distances_far_from_the_origin(rng, dim):
    points = (rng.normal(size=(50, dim)) + 1e5).astype(np.float32)
    _, vectors, scale = rotated(points, rng)
    true = np.linalg.norm(points[1:].astype(float) - points[0], axis=1)
    np.testing.assert_allclose(np.linalg.norm(vectors[1:] - vectors[0], axis=1) / scale, true, rtol=1e-4)


@pytest.mark.parametrize("dim", [128, 192, 768, 960])
def test_the_rotation_spreads_any_one_coordinate_over_all(rng, dim):
    _, vectors, _ = rotated(np.eye(dim), rng)
    assert np.abs(vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).max() < 6.5 / np.sqrt(dim)


def test_an_entry_holds_the_residuals_signs_and_its_two_scalars(rng):
    vectors, centroids = rng.normal(size=(2, 20, 128)).astype(np.float32)
    entries = np.zeros((20, 6), np.uint32)
    lengths = rabitq.encode(vectors, centroids, np.arange(20), 4, entries)
    residuals = vectors - centroids
    squared = (residuals**2).sum(axis=1)
    assert (entries[:, :4] == np.packbits(residuals > 0, axis=1, bitorder="little").view("<u4")).all()
    np.testing.assert_allclose(lengths, np.sqrt(squared), rtol=1e-6)
    np.testing.assert_allclose((entries[:, 4] & 0xFFFF0000).view(np.float32), lengths, rtol=2**-8)
    np.testing.assert_allclose((entries[:, 4] << 16).view(np.float32), squared / abs(residuals).sum(axis=1), rtol=2**-8)


@pytest.mark.parametrize("format", [1, 2])
@pytest.mark.parametrize("dim", [64, 256, 2048])
def test_estimates_have_the_stated_error_and_bounds_are_certain(rng, dim, format):
    rotation, vectors, _ = rotated(rng.normal(size=(802, dim)), rng, format)
    query, centroid, vectors = vectors[0], 0 * vectors[1:2], vectors[2:]
    entries = np.zeros((800, rotation.entry_words), np.uint32)
    lengths = rabitq.encode(vectors, centroid, np.zeros(800, np.int64), rotation.words, entries)
    blocks = in_blocks(entries, rotation.cells.code_words).reshape(50, -1)
    estimates, errors, bounds = scanned(rotation, query, centroid, blocks).reshape(3, -1)
    true = ((vectors - query) ** 2).sum(axis=1)
    scores = (estimates - true) / errors
    assert abs(scores.mean()) < 0.15 and 0.85 < scores.std() < 1.1
    assert (bounds <= true).all()
    assert (bounds >= (lengths - np.linalg.norm(query)) ** 2 - 0.05 * lengths * np.linalg.norm(query)).all()


def test_routing_finds_the_nearest_centroid_and_another_for_the_second_table(rng):
    rotation, vectors, _ = rotated(rng.normal(size=(3500, 12)) @ rng.normal(size=(12, 128)), rng)
    centroids, vectors = vectors[:3000], vectors[3000:]
    quantizer = Quantizer(rotation, centroids, regroup(centroids, np.zeros(3000, np.int64), rng))
    places = quantizer.assign(vectors, 2)
    nearest = ((centroids**2).sum(axis=1) - 2 * vectors @ centroids.T).argmin(axis=1)
    assert np.mean(places[:, 0] == nearest) > 0.95
    assert (places[:, 0] != places[:, 1]).all()


def test_routing_holds_where_a_region_spans_groups_that_lie_far_apart(rng):
    rotation, vectors, _ = rotated(rng.normal(size=(700, 32)) + 1000 * rng.integers(2, size=(700, 1)), rng)
    centroids, vectors = vectors[:200], vectors[200:]
    places = Quantizer(rotation, centroids, np.zeros(200, np.int64)).assign(vectors, 2)
    assert np.mean(places[:, 0] == ((centroids - vectors[:, None]) ** 2).sum(axis=2).argmin(axis=1)) > 0.75


def test_k_means_gives_equal_points_one_centroid(rng):
    rotation, vectors, _ = rotated(np.repeat(rng.normal(size=(3, 8)), 100, axis=0), rng)
    assert len(k_means(rotation, vectors, 30, rng)) == 3
