"""The trimmed jackknife: the least level among the estimators Σ w_g (v_g'Y)² with 0 ≤ w ≤ 1.

Here v_g'Y is CR3's term for cluster g. The estimator must be conservative on the block cone, and
have at least CR3's degrees of freedom.
"""
