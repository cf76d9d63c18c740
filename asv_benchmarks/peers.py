"""What fastarray is timed beside. Each returns its log-likelihood, so answers can be compared."""

import re
import subprocess
from functools import reduce

import numpy as np
from scipy import linalg

LOG_2PI = np.log(2 * np.pi)


def textbook_em(y, goal):
    """EM on the full Kronecker matrix, a Cholesky for each replicate, until it reaches `goal`."""
    shape, rows = y.shape[1:], y.reshape(len(y), -1)
    factors, centre = [np.eye(m) for m in shape], np.nanmean(rows, axis=0)
    factors[0] *= np.nanvar(rows - centre)
    for _ in range(1000):
        full = reduce(np.kron, factors)
        filled, scatter, loglik = rows - centre, np.zeros(full.shape), 0.0
        for row in filled:
            missing, seen = np.flatnonzero(np.isnan(row)), np.flatnonzero(~np.isnan(row))
            root = linalg.cholesky(full[np.ix_(seen, seen)], lower=True, check_finite=False)
            right = np.column_stack([row[seen], full[np.ix_(seen, missing)]])
            solved = linalg.solve_triangular(root, right, lower=True, check_finite=False)
            white, cross = solved[:, 0], solved[:, 1:]
            loglik -= np.log(root.diagonal()).sum() + (len(seen) * LOG_2PI + white @ white) / 2
            row[missing] = white @ cross
            block = np.ix_(missing, missing)
            scatter[block] += full[block] - cross.T @ cross
        if loglik >= goal:
            return loglik
        shift = filled.mean(axis=0)
        centre, filled = centre + shift, filled - shift
        scatter = (scatter + filled.T @ filled).reshape(shape * 2)
        for k, m in enumerate(shape):
            others = reduce(np.kron, [np.linalg.inv(f) for j, f in enumerate(factors) if j != k])
            moved = np.moveaxis(scatter, (k, k + len(shape)), (0, 1)).reshape(m, m, -1)
            factors[k] = moved @ others.ravel() * m / rows.size
    raise RuntimeError("textbook EM did not reach the goal")


def tensordot_flipflop(y, goal):
    """The flip-flop algorithm for complete data, until it reaches `goal`."""
    residual, axes = y - y.mean(axis=0), range(1, y.ndim)
    roots = {k: np.eye(y.shape[k]) for k in axes}
    for _ in range(1000):
        for k in axes:
            white = residual
            for j in (j for j in axes if j != k):
                white = np.moveaxis(np.tensordot(np.linalg.inv(roots[j]), white, (1, j)), 0, j)
            unfolded = np.moveaxis(white, k, 0).reshape(y.shape[k], -1)
            roots[k] = np.linalg.cholesky(unfolded @ unfolded.T * y.shape[k] / y.size)
        loglik = -y.size * (LOG_2PI + 1) / 2
        loglik -= sum(y.size / len(root) * np.log(root.diagonal()).sum() for root in roots.values())
        if loglik >= goal:
            return loglik
    raise RuntimeError("flip-flop did not reach the goal")


def glimix(y, kernel):
    """glimix-core's Kron2Sum by ML, from a root of the kernel that it needs."""
    from glimix_core.lmm import Kron2Sum

    values, vectors = np.linalg.eigh(kernel)
    root = vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])
    traits = y.shape[1]
    model = Kron2Sum(y, np.eye(traits), np.ones((len(y), 1)), root, rank=traits, restricted=False)
    model.fit(verbose=False)
    return model.lml()


def write_gemma_files(y, kernel, folder):
    """GEMMA fits the null model on the way to a scan, so it gets a single marker."""
    np.savetxt(folder / "pheno.txt", y)
    np.savetxt(folder / "kinship.txt", kernel, "%.10g", "\t")
    calls = ", ".join(map(str, np.arange(len(y)) % 3))
    (folder / "geno.txt").write_text(f"marker, A, T, {calls}\n")


def gemma(folder, n_traits, environment):
    """GEMMA's multivariate model on the files of `write_gemma_files`."""
    traits = [str(trait + 1) for trait in range(n_traits)]
    files = ["-g", "geno.txt", "-p", "pheno.txt", "-k", "kinship.txt"]
    command = ["gemma", *files, "-lmm", "1", "-n", *traits, "-o", "fit"]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    log = (folder / "output/fit.log.txt").read_text()
    return float(re.search(r"## MLE log-likelihood in the null model = (\S+)", log)[1])
