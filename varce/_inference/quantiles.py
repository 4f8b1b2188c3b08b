"""The quantiles that intervals are made from. `tail` is the probability beyond each limit."""

from __future__ import annotations

from typing import Any


def chi_square_limits(squares: Any, df: Any, tail: float) -> tuple[Any, Any]:
    """For a variance v, where squares / v is chi-square."""
    from scipy.special import gammainccinv, gammaincinv

    return squares / (2 * gammainccinv(df / 2, tail)), squares / (2 * gammaincinv(df / 2, tail))


def lower_f(df_top: Any, df_bottom: Any, tail: float) -> Any:
    from scipy.special import fdtri

    return fdtri(df_top, df_bottom, tail)


def upper_f(df_top: Any, df_bottom: Any, tail: float) -> Any:
    return 1 / lower_f(df_bottom, df_top, tail)


def upper_t(df: Any, tail: float) -> Any:
    from scipy.special import stdtrit

    return -stdtrit(df, tail)
