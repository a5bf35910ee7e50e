"""B-splines and their first derivatives, by the recurrence of Cox and de Boor."""

from fastigapw.arrays import Indices, Reals
from fastigapw.kernels.compiler import njit


@njit(cache=True, nogil=True)
def evaluate_splines(knots: Reals, points: Reals, first: Indices, values: Reals, slopes: Reals) -> None:
    """Fill `values` and `slopes` with the splines that do not vanish at each point, which begin with `first`.

    `values` and `slopes` have the shape (points, degree + 1), and their entry [i, a] belongs to spline `first[i] + a`.
    """
    degree = values.shape[1] - 1
    for i in range(len(points)):
        x = points[i]
        span = first[i] + degree
        values[i, 0] = 1.0
        slopes[i, 0] = 0.0
        for order in range(1, degree + 1):
            carried = 0.0
            previous = 0.0
            for a in range(order):
                low, high = knots[span + a + 1 - order], knots[span + a + 1]
                ratio = values[i, a] / (high - low)
                values[i, a] = carried + (high - x) * ratio
                carried = (x - low) * ratio
                slopes[i, a] = order * (previous - ratio)
                previous = ratio
            values[i, order] = carried
            slopes[i, order] = order * previous
