"""Array-API mathematics that knows no finance."""

from gpupricer.numerics.linalg import batched_lstsq, correlation_factor, moved_root
from gpupricer.numerics.lognormal import TINY, approximate_time_value, black, time_value
from gpupricer.numerics.normal import log_normal_cdf, normal_cdf, normal_pdf, scaled_tail, tail_distance
from gpupricer.numerics.philox import normals, random_words
from gpupricer.numerics.polynomials import interpolated, monomials, powers
