"""Each kernel of the adaptive family against plain NumPy."""

import numpy as np
import pytest

from lshstore.common.settings import checked
from lshstore.ivf import rabitq
from lshstore.ivf.kmeans import k_means, regroup
from lshstore.ivf.quantizer import Directory
from lshstore.ivf.rotation import Embedding, fit
from lshstore.metrics.lp import Euclidean
from lshstore.native.jit import kernel
from lshstore.native.memory import address, copy, keep, pointer
from lshstore.native.simd import in_blocks


def embedded(points, rng):
    metric = Euclidean(checked(metric="euclidean", dim=points.shape[1]))
    encoded = metric.encode(points)
    stored = fit(metric, encoded, rng)
    embedding = Embedding(metric, **stored)
    return embedding, embedding(encoded), stored["scale"]


@kernel
def scanned(model, query, centre, blocks, count, words, certain):
    work = rabitq.scanner(model, 2 * count)
    copy(work[rabitq.X], address(query), 4 * len(query))
    rabitq.restart(address(work), count)
    distance = np.float64(rabitq.gap(address(query), address(centre), len(query), False))
    if certain:
        rabitq.scan_lengths(address(work), address(blocks), count, words, distance)
    else:
        length = rabitq.aim(address(work), address(centre), distance, words)
        rabitq.scan_sketches(address(work), address(blocks), count, words, distance, length, 0.0)
    estimates = np.empty(work[rabitq.COUNT])
    for i in range(len(estimates)):
        estimates[i] = rabitq.number_of(pointer(work[rabitq.KEYS], np.int32)[i])
    keep(work)
    return estimates


@pytest.mark.parametrize("dim", [1, 64, 100, 384, 1500])
def test_the_embedding_keeps_distances_far_from_the_origin(rng, dim):
    points = (rng.normal(size=(50, dim)) + 1e5).astype(np.float32)
    _, vectors, scale = embedded(points, rng)
    true = np.linalg.norm(points[1:].astype(float) - points[0], axis=1)
    np.testing.assert_allclose(np.linalg.norm(vectors[1:] - vectors[0], axis=1) / scale, true, rtol=1e-4)


@pytest.mark.parametrize("dim", [128, 192, 768, 960])
def test_the_rotation_spreads_any_one_coordinate_over_all(rng, dim):
    _, vectors, _ = embedded(np.eye(dim), rng)
    assert np.abs(vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).max() < 6.5 / np.sqrt(dim)


def test_an_entry_holds_the_residuals_signs_and_its_two_scalars(rng):
    vectors, centres = rng.normal(size=(2, 20, 128)).astype(np.float32)
    entries = np.zeros((20, 6), np.uint32)
    lengths = rabitq.encode(vectors, centres, np.arange(20), 4, entries)
    residuals = vectors - centres
    squared = (residuals**2).sum(axis=1)
    assert (entries[:, :4] == np.packbits(residuals > 0, axis=1, bitorder="little").view("<u4")).all()
    np.testing.assert_allclose(lengths, np.sqrt(squared), rtol=1e-6)
    np.testing.assert_allclose((entries[:, 4] & 0xFFFF0000).view(np.float32), lengths, rtol=2**-8)
    np.testing.assert_allclose((entries[:, 4] << 16).view(np.float32), squared / abs(residuals).sum(axis=1), rtol=2**-8)


@pytest.mark.parametrize("dim", [3, 256, 2048])
def test_estimates_are_close_and_bounds_are_certain(rng, dim):
    embedding, vectors, _ = embedded(rng.normal(size=(502, dim)), rng)
    query, centre, vectors = vectors[0], vectors[1:2], vectors[2:]
    entries = np.zeros((500, embedding.entry_words), np.uint32)
    lengths = rabitq.encode(vectors, centre, np.zeros(500, np.int64), embedding.words, entries)
    arguments = embedding.fields.ctypes.data, query, centre, in_blocks(entries), 500, embedding.words
    true = ((vectors - query) ** 2).sum(axis=1)
    # The paper's error, with that of rounding the query to 3 bits and of a sketch shorter than the vector.
    error = 2 * lengths * np.linalg.norm(query - centre) * 1.3 / np.sqrt(32 * embedding.words)
    assert np.sqrt(np.mean(((scanned(*arguments, False) - true) / error) ** 2)) < 1
    bounds = scanned(*arguments, True)
    assert (bounds <= true).all()
    assert (bounds >= (lengths - np.linalg.norm(query - centre)) ** 2 - 0.2 * error * np.sqrt(embedding.size)).all()


def test_routing_finds_the_nearest_centre_and_another_for_the_second_table(rng):
    embedding, vectors, _ = embedded(rng.normal(size=(3500, 12)) @ rng.normal(size=(12, 128)), rng)
    centres, vectors = vectors[:3000], vectors[3000:]
    directory = Directory(embedding, centres, regroup(centres, np.zeros(3000, np.int64), rng))
    places = directory.assign(vectors, 2)
    nearest = ((centres**2).sum(axis=1) - 2 * vectors @ centres.T).argmin(axis=1)
    assert np.mean(places[:, 0] == nearest) > 0.95
    assert (places[:, 0] != places[:, 1]).all()


def test_k_means_gives_equal_points_one_centre(rng):
    embedding, vectors, _ = embedded(np.repeat(rng.normal(size=(3, 8)), 100, axis=0), rng)
    assert len(k_means(embedding, vectors, 30, rng)) == 3
