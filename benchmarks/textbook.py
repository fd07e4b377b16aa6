"""EM for a left-truncated Erlang mixture as a textbook writes it: a dense matrix on every step."""

import numpy as np
from scipy import stats


def dense_em(x, lower, stages, tol=1e-3, max_steps=300):
    """From Tijms's start on these stages. Returns the log-likelihood and the steps taken."""
    theta = x.max() / stages[-1]
    counts = np.histogram(x, np.r_[0, stages[:-1] * theta, np.inf])[0]
    stages = stages[counts > 0]
    shares, loglik = counts[counts > 0] / x.size, -np.inf
    for step in range(1, max_steps + 1):
        gamma = stats.gamma(stages, scale=theta)
        joint = shares * gamma.pdf(x[:, None]) / gamma.sf(lower)
        density = joint.sum(axis=1)
        previous, loglik = loglik, np.log(density).sum()
        if loglik - previous < tol:
            return loglik, step
        shares = (joint / density[:, None]).mean(axis=0)
        truncation = theta * shares @ (lower * gamma.pdf(lower) / gamma.sf(lower))
        theta = (x.mean() - truncation) / (shares @ stages)
    return loglik, max_steps
