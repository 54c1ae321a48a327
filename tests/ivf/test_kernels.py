"""Each kernel of the adaptive family against plain NumPy."""

import numpy as np
import pytest

from lshstore.common.settings import checked
from lshstore.ivf import rabitq
from lshstore.ivf.kmeans import k_means, regroup
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.rotation import Rotation, fit
from lshstore.ivf.rounded import Rounded, centroid_gap, round_query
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
def scanned(rotation, query, centroids, blocks, rounding):
    """The estimates around the first centroid, their standard errors, and the certain bounds; and if bytes served."""
    estimator, room = local(rabitq.Estimator), np.empty(rabitq.estimator_bytes(rotation), np.uint8)
    rabitq.start_estimator(estimator, rotation, address(query), address(room), False)
    rabitq.use_points_codes(estimator, 0, 0)
    if rounding:
        round_query(estimator.query, centroids)
    distance = centroid_gap(estimator.query, centroids.whole)
    rabitq.quantize_query(estimator, centroids.whole, distance)
    out = np.empty((4, len(blocks), 16), np.float32)
    for i in range(len(blocks)):
        block, words = address(blocks[i]), rotation.words
        mismatch = rabitq.mismatches(estimator.tables, words, rotation.by_byte, block, block)
        store(address(out[0, i]), rabitq.lowered(rabitq.terms_for(estimator, 0.0), mismatch, block, words))
        store(address(out[3, i]), rabitq.lowered(rabitq.terms_for(estimator, 2.0), mismatch, block, words))
        store(address(out[2, i]), rabitq.lower_bounds(estimator, block))
        for lane in range(16):
            out[1, i, lane] = rabitq.standard_error(estimator, block, lane)
    served = distance > estimator.query.least_gap
    keep(room)
    return out, served


def scan(rotation, query, centroids, vectors, rounding):
    """What `scanned` gives for vectors around the first centroid, and their distances from it."""
    entries, quantizer = (
        np.zeros((len(vectors), rotation.entry_words), np.uint32),
        Quantizer(rotation, centroids, np.zeros(len(centroids), np.int64)),
    )
    lengths = rabitq.encode(vectors, centroids, np.zeros(len(vectors), np.int64), rotation.words, entries)
    blocks = in_blocks(entries, rotation.cells.code_words).reshape(len(vectors) // 16, -1)
    out, served = scanned(rotation, query, Rounded.from_address(quantizer.model.centroids), blocks, rounding)
    estimates, errors, bounds, lowered = out.reshape(4, -1)
    np.testing.assert_allclose(lowered, estimates - 2 * errors, atol=1e-5 * estimates.max())
    return estimates, errors, bounds, lengths, served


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
    estimates, errors, bounds, lengths, _ = scan(rotation, query, centroid, vectors, False)
    true = ((vectors - query) ** 2).sum(axis=1)
    scores = (estimates - true) / errors
    assert abs(scores.mean()) < 0.15 and 0.85 < scores.std() < 1.1
    assert (bounds <= true).all()
    assert (bounds >= (lengths - np.linalg.norm(query)) ** 2 - 0.05 * lengths * np.linalg.norm(query)).all()


@pytest.mark.parametrize("dim", [64, 192, 2048])
@pytest.mark.parametrize(
    ("spread", "away", "rounded"),
    [(1, 1, True), (0.3, 0.3, True), (0.001, 1, True), (1, 10, True), (0.01, 0.01, False), (1, 1e4, False)],
)
def test_rounded_centroids_keep_the_stated_error_or_give_way_to_whole_ones(rng, dim, spread, away, rounded):
    rotation, all_centroids, _ = rotated(rng.normal(size=(40, dim)), rng)
    scores, usual = [], all_centroids.std()
    for first in range(40):
        centroids = np.roll(all_centroids, first, axis=0)
        query = np.float32(centroids[0] + away * usual * rng.normal(size=dim))
        vectors = np.float32(centroids[0] + spread * usual * rng.normal(size=(64, dim)))
        estimates, errors, _, _, served = scan(rotation, query, centroids, vectors, True)
        assert served == rounded
        scores.append((estimates - ((vectors.astype(float) - query) ** 2).sum(axis=1)) / errors)
    assert abs(np.mean(scores)) < 0.4 and 0.6 < np.std(scores) < 1.25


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
