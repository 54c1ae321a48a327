"""Each metric in plain Python and NumPy, from its definition, and random points to try it on."""

import subprocess
import sys
import unicodedata

import numpy as np

DIM = 24
FACETS = np.random.default_rng(1).normal(size=(40, DIM))
# What `create` needs beside the name, and a radius that holds a point's near copies and little else.
METRICS = {
    "cosine": ({}, 0.02),
    "dot": ({}, None),
    "edit": ({}, 2),
    "euclidean": ({}, 1.0),
    "hamming": ({}, 3),
    "jaccard": ({}, 0.35),
    "manhattan": ({}, 4.0),
    "minkowski": ({"p": 1.5}, 1.5),
    "norm": ({"facets": FACETS}, 2.0),
}
WITH_RADIUS = [metric for metric, (_, radius) in METRICS.items() if radius]


def shingles(text, shingle="char:5"):
    unit, length = shingle.split(":")
    text, length = unicodedata.normalize("NFC", text.lower()), int(length)
    if unit == "word":
        units, glue = text.split(), " "
    else:
        units = [" " if c.isspace() else c for i, c in enumerate(text) if not (i and text[i - 1 : i + 1].isspace())]
        glue = ""
    return {glue.join(units[i : i + length]) for i in range(max(1, len(units) - length + 1))} if units else set()


def jaccard(a, b):
    return 1 - len(a & b) / len(a | b)


def levenshtein(a, b):
    codes, places = np.array([ord(c) for c in b]), np.arange(len(b) + 1)
    row = places
    for i, c in enumerate(a, 1):
        row = np.concatenate([[i], np.minimum(row[1:] + 1, row[:-1] + (codes != ord(c)))])
        row = np.minimum.accumulate(row - places) + places
    return int(row[-1])


def distances(metric, query, points):
    if metric in ("edit", "jaccard"):
        return np.array([(levenshtein if metric == "edit" else jaccard)(query, point) for point in points], float)
    query = np.asarray(query, np.float64)
    points = np.asarray(points, np.float64).reshape(-1, len(query))
    if metric == "dot":
        return -points @ query
    if metric == "cosine":
        return 1 - points @ query / np.linalg.norm(points, axis=1) / np.linalg.norm(query)
    if metric == "norm":
        return abs(np.einsum("ij,kj->ik", points - query, FACETS)).max(axis=1)  # BLAS's threads would spin
    return np.linalg.norm(points - query, {"euclidean": 2, "minkowski": 1.5}.get(metric, 1), axis=1)


def points_for(metric, rng, count, copies=1):
    """Random points, in runs of `copies` that are near one another."""
    home = np.arange(count) // copies
    if metric in ("edit", "jaccard"):
        symbols, size = (26, 12) if metric == "edit" else (10**6, 20)
        rows = rng.integers(symbols, size=(count, size))[home]
        rows[np.arange(count), rng.integers(size, size=count)] = rng.integers(symbols, size=count)
        return ["".join(chr(97 + c) for c in row) if metric == "edit" else set(row) for row in rows.tolist()]
    if metric == "hamming":
        return (rng.random((count, DIM)) < 0.5)[home] ^ (rng.random((count, DIM)) < 0.05)
    return (rng.normal(size=(count, DIM))[home] + 0.12 * rng.normal(size=(count, DIM))).astype(np.float32)


def pairs_within(metric, points, radius):
    """{(i, j): distance}, with i < j."""
    return {
        (i, j): distance
        for i in range(len(points) - 1)
        for j, distance in enumerate(distances(metric, points[i], points[i + 1 :]), i + 1)
        if distance <= radius
    }


def in_new_process(code, *arguments):
    """What the code prints, in an interpreter that shares nothing with this one, the seed of `hash` included."""
    command = [sys.executable, "-I", "-c", f"import sys, lshstore\n{code}", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
