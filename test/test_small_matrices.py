"""The filter's own arithmetic, against NumPy's and SciPy's."""

from dataclasses import replace

import numpy as np
import pytest
from filtering import difference, random_estimate
from scipy.linalg import expm
from scipy.special import chdtri

from trn_nav.filter.chi_square import gate_limit
from trn_nav.filter.correction import correct
from trn_nav.filter.process import exponential
from trn_nav.filter.state import Constants
from trn_nav.filter.update import Measurement, gate, update, whitening
from trn_nav.geometry.matrices import inverse, product, projected


@pytest.mark.parametrize("size", [1, 3, 7, 20])
def test_products_and_inverses(size):
    rng = np.random.default_rng(size)
    sparse, full = rng.normal(size=(5, size)) * (rng.random((5, size)) < 0.4), rng.normal(size=(size, size))
    assert product(sparse, full) == pytest.approx(sparse @ full, abs=1e-13)
    assert projected(sparse, full @ full.T) == pytest.approx(sparse @ full @ full.T @ sparse.T, abs=1e-12)
    assert inverse(full) == pytest.approx(np.linalg.inv(full), abs=1e-10)


@pytest.mark.parametrize("spread", [np.zeros((2, 2)), np.ones((2, 2)), np.full((2, 2), np.nan)])
def test_the_gate_refuses_a_covariance_with_no_inverse(spread):
    assert gate(np.zeros(2), spread, 0.01)[2] == gate(np.ones(2), spread, 0.0)[2] == "not finite"


@pytest.mark.parametrize("rank", [0, 2, 6])
def test_whitening_has_a_row_for_each_direction_seen(rank):
    root = np.random.default_rng(rank).normal(size=(rank, 6))
    W = whitening(root.T @ root)
    assert len(W) == rank and pytest.approx(root.T @ root, abs=1e-13) == W.T @ W


@pytest.mark.parametrize("dof", [1, 2, 3, 6, 45, 600])
def test_the_gates_limit(dof):
    for chance in (0.0, 1e-30, 1e-6, 0.01, 0.5, 0.99, 1.0):
        assert gate_limit(dof, chance) == pytest.approx(chdtri(dof, chance), rel=1e-11)


@pytest.mark.parametrize("scale", [0.0, 1e-9, 0.1, 3.0])
def test_the_matrix_exponential(scale):
    matrix = scale * np.random.default_rng(0).normal(size=(8, 8))
    assert exponential(matrix) == pytest.approx(expm(matrix), rel=1e-11, abs=0.0)


def test_an_update_is_josephs_form_with_its_reset():
    rng, estimate = np.random.default_rng(1), random_estimate(1)
    P, H, R, residual = estimate.covariance, rng.normal(size=(4, 26)), 1e-3 * np.eye(4), rng.normal(size=4)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    (wanted, reset), kept = correct(estimate, gain @ residual), np.eye(26) - gain @ H
    after, _ = update(estimate, Measurement(residual, H, R), "", 0.0)
    assert difference(after, wanted) == pytest.approx(0.0, abs=1e-12)
    joseph = kept @ P @ kept.T + gain @ R @ gain.T
    assert after.covariance == pytest.approx(reset @ joseph @ reset.T, abs=1e-15)


def test_a_precise_fix_keeps_its_digits_under_a_very_wide_prior():
    estimate = random_estimate(2)
    estimate = estimate.inflated(slice(0, 3), 1e12 * np.eye(3))
    after, _ = update(estimate, Measurement(np.zeros(3), np.eye(3, 26), 1e-4 * np.eye(3)), "", 0.0)
    assert after.covariance[:3, :3] == pytest.approx(1e-4 * np.eye(3), abs=1e-12)


def test_a_changed_estimate_keeps_nothing_stale():
    estimate = random_estimate(3)
    assert estimate.mean.shape == (9, 3) and estimate.start("constants") == 24
    fields = {"velocity": np.ones(3), "blocks": {"constants": Constants(np.zeros(8))}}
    changed, replaced = estimate.changed(**fields), replace(estimate, **fields)
    assert (changed.mean == replaced.mean).all() and changed.start("constants") == 18
    assert estimate.start("constants") == 24 and not (estimate.velocity == 1.0).any()
