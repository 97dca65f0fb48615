"""An estimate as kernels take it: its mean as rows of three, and the places of its errors."""

from trn_nav.compiled import kernel
from trn_nav.geometry.matrices import product, symmetric_product
from trn_nav.geometry.pose import Rigid, chained, pose_at
from trn_nav.geometry.triples import UNIT, Array, apply, crossing, matrix, put, scaled, times

# The rows that follow the three of R_node_imu. Where clones are wanted, four rows for each come after these.
P_ROW, V_ROW, GYRO_BIAS_ROW, ACCEL_BIAS_ROW, ORIGIN_ROW, GYRO_ROW, MEAN_ROWS = range(3, 10)
# Where each part of the error state begins. The origin's three are X, Y and HEADING.
AT_POSITION, AT_ATTITUDE, AT_VELOCITY, AT_GYRO_BIAS, AT_ACCEL_BIAS = range(0, 15, 3)
AT_X, AT_Y, AT_HEADING, FIXED_SIZE = range(15, 19)


@kernel
def mounted_pose(mean: Array, mount: Array, at: int, jacobian: Array) -> Rigid:
    """The pose of a mounted thing in the node frame. Its Jacobian goes into the first six rows of zeros.

    `mount` and `at` are from `Estimate.mounting`.
    """
    imu, thing = pose_at(mean, 0), pose_at(mount, 0)
    put(jacobian, 0, AT_POSITION, UNIT)
    put(jacobian, 0, AT_ATTITUDE, crossing(scaled(-1.0, apply(imu[0], thing[1]))))
    put(jacobian, 3, AT_ATTITUDE, UNIT)
    if at:
        put(jacobian, 0, at, imu[0])
        put(jacobian, 3, at + 3, times(imu[0], matrix(mount, 4)))
    return chained(imu, thing)


@kernel
def replace_errors(covariance: Array, first: int, jacobian: Array) -> None:
    """In place: the errors from `first` on become `jacobian` times the present ones."""
    cross, count = product(jacobian, covariance), len(jacobian)
    corner = symmetric_product(jacobian, cross)
    for i in range(count):
        for j in range(count):
            cross[i, first + j] = corner[i, j]
        for j in range(len(covariance)):
            covariance[first + i, j] = cross[i, j]
    for j in range(len(covariance)):
        for i in range(count):
            covariance[j, first + i] = cross[i, j]


@kernel
def replace_with_noise(covariance: Array, first: int, jacobian: Array, noise: Array) -> None:
    replace_errors(covariance, first, jacobian)
    for i in range(len(jacobian)):
        for j in range(len(jacobian)):
            covariance[first + i, first + j] += 0.5 * (noise[i, j] + noise[j, i])
