"""Components as small images, against their analytic visibilities."""

import numpy as np
import pytest

from pfb_faceted.solvers.components.stamps import Stamps, stamp_errors

SHAPE, HIGHEST = (40, 46), 1 / 3


def random_shape(generator, position):
    root = generator.uniform(-1.2, 1.2, (2, 2)) * generator.integers(2)
    return np.r_[position, (root @ root.T).ravel()[[0, 3, 1]]]


def plane_of(shape):
    plane = np.zeros(SHAPE, np.float32)
    Stamps(shape[None], SHAPE, HIGHEST).add(np.ones(1), plane)
    return plane


def greatest_error(shape, generator):
    down, across = frequencies = generator.uniform(-HIGHEST, HIGHEST, (2, 200))
    phases = np.indices(SHAPE).reshape(2, -1).T - shape[:2]
    seen = plane_of(shape).ravel() @ np.exp(2j * np.pi * phases @ frequencies)
    spread = shape[2] * down**2 + shape[3] * across**2 + 2 * shape[4] * down * across
    return np.abs(seen - np.exp(-2 * np.pi**2 * spread)).max()


@pytest.mark.parametrize("seed", range(6))
def test_a_stamp_has_its_components_visibilities(seed):
    generator = np.random.default_rng(seed)
    assert greatest_error(random_shape(generator, generator.uniform(16, 23, 2)), generator) < 1e-4


@pytest.mark.parametrize("row", [0.4, 1.5, 3.5, 7.5, 36.5])
def test_the_error_at_the_edge_is_foreseen(row):
    shape = np.array([row, 20.5, 0, 0, 0])
    error = greatest_error(shape, np.random.default_rng(0))
    assert 0.2 < error / stamp_errors(shape[None], SHAPE, HIGHEST)[1, 0] < 3


@pytest.mark.parametrize("seed", range(3))
def test_the_derivatives_are_those_of_the_stamp(seed):
    generator = np.random.default_rng(seed)
    shape = random_shape(generator, generator.uniform(19.8, 20.2, 2))
    shape[2:4] += 0.1
    image = generator.standard_normal(SHAPE, np.float32)
    products = Stamps(shape[None], SHAPE, HIGHEST, with_derivatives=True).project(image)[0]
    steps = 0.01 * np.eye(5)
    slopes = [np.sum((plane_of(shape + s) - plane_of(shape - s)) * image) / 0.02 for s in steps]
    np.testing.assert_allclose(products, [np.sum(plane_of(shape) * image), *slopes], atol=0.02)


@pytest.mark.parametrize("variances", [(20, 0, 0), (60, 45, 20), (400, 300, -100)])
def test_a_wide_gaussian_has_a_wider_stamp(variances):
    shape = np.array([150.3, 140.6, *variances])
    plane = np.zeros((300, 300), np.float32)
    Stamps(shape[None], plane.shape, HIGHEST).add(np.ones(1), plane)
    down, across = np.random.default_rng(0).normal(0, 0.02, (2, 50))
    rows, columns = (np.arange(300) - centre for centre in shape[:2])
    waves = (
        np.exp(2j * np.pi * np.outer(down, rows)),
        np.exp(2j * np.pi * np.outer(across, columns)),
    )
    found = np.sum(waves[0] @ plane * waves[1], axis=1)
    wanted = np.exp(-2 * np.pi**2 * (variances @ np.array([down**2, across**2, 2 * down * across])))
    np.testing.assert_allclose(found, wanted, atol=2e-4)
